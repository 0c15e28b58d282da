"""What docs/recipes.md says of its examples."""

from pathlib import Path

import torch
from test_docs import ROOT, examples


def test_the_recipes_train_log_and_resume(points):
    names = {}
    torch.manual_seed(0)
    for example in examples(ROOT / "docs/recipes.md"):
        exec(example, names)

    first = names["trainer"].optimizer
    assert first.optimizer.gap() > 0
    assert {group["initial_lr"] for group in first.param_groups} == {0.05}
    whole, resumed = (names[key].model.state_dict() for key in ("whole", "resumed"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    tags = {tag for tag, _, _ in points(Path("runs/bert"))}
    assert {"fw/gap", "layer_norm_ratio/bert.encoder.layer.0.output.dense.weight"} <= tags

    assert names["losses"][-1] < 0.95 * names["losses"][0]
    spared, weights = names["opt"].param_groups
    assert any(tensor is names["model"].pos_embed for tensor in spared["params"])
    assert spared["constraint"] is None
    assert all(tensor.ndim > 1 for tensor in weights["params"])
