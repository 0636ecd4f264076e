#!/usr/bin/env bash
# Makes the files of meshes/, which the cases of inputs/ use. All are synthetic.
set -euo pipefail
cd "$(dirname "$0")/../meshes"

polydg mesh box cube.mesh --cells 2 2 2
polydg mesh box square.vtu --voronoi 100
polydg mesh box front.vtu --voronoi 1500 --min -2 -0.5 --max 3 0.5
polydg mesh box front_coarse.vtu --voronoi 280 --min -1 -0.5 --max 2 0.5
polydg mesh box two_fronts.vtu --voronoi 1500 --min -2 -0.5 --max 4 0.5
polydg mesh box grey_matter.vtu --voronoi 2500 --max 3 3
polydg mesh box dubeat_wave.vtu --cells 16 16 --min -0.025 -0.025 --max 0.035 0.035
polydg mesh box slab.vtu --cells 20 18 8 --max 20 7 3 --keep-cells
polydg mesh box bar.vtu --cells 16 4 4 --max 6 1.5 1.5
polydg mesh shape brain brain.vtu
polydg mesh shape brain-section brain_section.vtu
polydg mesh shape ventricle ventricle.vtu
polydg mesh box ground.vtu --voronoi 200 --min 0 -8 --max 12 0
python ../drivers/basin_mesh.py basin.vtu
