#!/bin/sh
# Rebuild shipped checkpoints from their configs: train/rebuild.sh [NAME ...]
# With no name it rebuilds them all, in an order that gives the unrolled networks their new start.
set -eu
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- learned learned-power unrolled-mqft unrolled-wmse unrolled-plain \
    unrolled-stochastic distributed gnn gnn-power unfolded-wmmse unfolded-wmmse-power

# The tensors are small, so a second thread only adds waiting.
export OMP_NUM_THREADS=1
for name; do
    # The earlier stages of the duality networks are not shipped, and are rebuilt only by name.
    case $name in *-first | *-wide) folder=train ;; *) folder=checkpoints ;; esac
    "${PYTHON:-.venv/bin/python}" train/main.py fit --config "configs/$name.yaml" \
        --trainer.logger.init_args.name "$name" --out "$folder/$name.pt"
done
