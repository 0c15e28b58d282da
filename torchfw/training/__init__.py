"""The code behind the `torchfw` command and `torchfw.load`. Nothing else here is public.

Imports point one way: studies and use → run → data → custom, config.
"""
