"""How the formulas of step.py run in plain torch, on any device, dtype and sharding.

direction.py computes SGD's direction and stops bad gradients, and updates.py takes the step. For
the rules that keep a point z, recall.py finds it and second_stage.py follows it. Off the CPU, a
steady step neither reads a value back nor uploads one.

- bucket: tensors that are stepped together. A joint set is one bucket.
- chunk: some of a bucket's entries as one matrix. Its size bounds scratch memory.
- line: a row of a chunk. It belongs to one tensor, whose last line is padded with zeros.
- column: one number for each line, as a sum over each set returns.
- region: a set at its radius, or the slice of a joint set that its tensors at rest leave over.
- shard: this rank's part of a tensor.
"""
