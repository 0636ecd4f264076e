"""`polydg check`: validate a case and size it, without solving."""

import argparse

from polydg_mpi.cli.cases import add_case_arguments, load_case, started
from polydg_mpi.cli.progress import labelled


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    with started(arguments) as console:
        case = load_case(arguments, console)
        from polydg_mpi.api import check_case  # slow to load, so after the case has been found sound

        size = check_case(case, console)
        remark = " at most" if case.settings.adapt else " at first" if case.settings.accuracy else ""
        lines = {
            "problem": f"{case.problem.name} in {size['dimension']}D",
            "cells": f"{size['cells']:,}",
            "elements": f"{size['elements']:,}",
            "unknowns": f"{size['dofs']:,}{remark}",
            **({"steps": f"{size['steps']:,}"} if size["steps"] else {}),
            "memory": f"about {size['memory_mb']:,.0f} MB, of {size['available_mb']:,.0f} MB available",
        }
        if size["checkpoint_mb"] >= 1:
            lines["checkpoint"] = f"about {size['checkpoint_mb']:,.0f} MB more, if a signal stops the run"
        for label, text in lines.items():
            console.result(labelled(label, text))
        if size["memory_mb"] > size["available_mb"]:
            console.notice("the run does not fit here. Use more nodes, fewer elements (NPOLY), or a lower degree")
        console.result(f"{case.path} is valid")
