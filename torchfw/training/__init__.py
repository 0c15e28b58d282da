"""The code behind the `torchfw` command and `torchfw.load`. Nothing else here is public.

Imports point one way: studies and use → run → finetune, optimizers → storage → models → data →
custom, config.
"""
