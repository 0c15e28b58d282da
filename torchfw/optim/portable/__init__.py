"""How the formulas of step.py run in plain torch, on any device, dtype and sharding.

A group's tensors are sorted into buckets (bucket.py), and a bucket's entries are laid out in chunks
(chunk.py). direction.py computes SGD's direction and stops bad gradients, and updates.py takes the
step. For the rules that keep a point z, recall.py finds it and second_stage.py follows it.
Off the CPU, a steady step neither reads a value back nor uploads one.
"""
