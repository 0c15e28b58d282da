"""What is particular to one family of sets."""

import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import torchfw as fw
from torchfw.constraints import as_constraint, iterations


@pytest.mark.parametrize(
    ("size", "n", "k"),
    [
        ({"fraction": 0.07}, 100, 7),
        ({"fraction": 5 / 6}, 6, 5),
        ({"fraction": 0.05}, 101, 6),
        ({"fraction": 1e-9}, 10, 1),
        ({"k": 50}, 10, 10),
    ],
)
@pytest.mark.parametrize("cls", [fw.KSparsePolytope, fw.KSupportBall, fw.GroupKSupportBall])
def test_ties_give_exactly_k_entries(cls, size, n, k):
    assert cls(radius=1, **size).lmo(torch.ones(n)).count_nonzero() == k


def real_gradients():
    """From a small batch, so that they are rank-deficient with a fast-falling spectrum."""
    torch.manual_seed(0)
    images, labels = load_digits(return_X_y=True)
    layers = [torch.nn.Linear(64, 200), torch.nn.Linear(200, 200), torch.nn.Linear(200, 10)]
    model = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    for size in (1, 32, 1024):
        logits = model(torch.tensor(images[:size], dtype=torch.float32))
        loss = torch.nn.functional.cross_entropy(logits, torch.tensor(labels[:size]))
        yield from torch.autograd.grad(loss, [layer.weight for layer in layers])


@pytest.mark.parametrize(
    ("ball", "order", "dual", "share"),
    [(fw.SpectralBall(1), 2, "nuc", 0.95), (fw.NuclearBall(1), "nuc", 2, 0.99)],
)
def test_iterative_oracles_are_feasible_and_nearly_optimal(ball, order, dual, share):
    matrices = list(real_gradients())
    matrices += [torch.randn(shape) for shape in [(64, 64), (300, 300), (40, 900), (500, 70)]]
    matrices += [torch.randn(100, 3) @ torch.randn(3, 400), torch.eye(50), torch.ones(60, 90)]
    # In bfloat16, the rounding errors of equal entries add up.
    matrices += [torch.full((200, 256), c) for c in torch.linspace(1, 2, 9)] + [torch.eye(130)]
    matrices += [torch.ones(256, 256).triu(), torch.randn(2048, 1) * torch.randn(150)]
    rng = torch.get_rng_state()
    for d in matrices:
        v, d = ball.lmo(d).double(), d.double()
        assert torch.linalg.matrix_norm(v, order) <= 1 + 1e-5
        assert -(d * v).sum() >= share * torch.linalg.matrix_norm(d, dual)
    assert torch.equal(torch.get_rng_state(), rng)


def test_the_polynomials_lift_singular_values_towards_one_and_never_past_it():
    sigma = torch.logspace(math.log10(0.006), 0, 100_000, dtype=torch.float64)
    for a, b, c in iterations.QUINTICS:
        sigma = torch.cat([sigma, sigma.max() * torch.tensor([1.02, 1.039])])  # after rounding
        sigma = a * sigma + b * sigma**3 + c * sigma**5
        assert sigma.max() < 1.001
    x = iterations.STRETCH * sigma
    assert (1.5 * x - 0.5 * x**3).min() > 0.98


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"A_ub": [[1, -1], [2, 1], [3, 0]], "b_ub": [1, 5, -2]}, "empty"),
        ({"A_eq": [[1, 1]], "b_eq": [3], "bounds": (0, 1)}, "empty"),
        ({"bounds": (2, 1)}, "empty"),
        ({"A_ub": [[1, -1]], "b_ub": [1]}, "unbounded"),
        ({"A_ub": [[1, 1], [-1, -1]], "b_ub": [1, 1], "bounds": (None, None)}, "unbounded"),
        ({"bounds": [(0, 1), (None, 1)]}, "unbounded"),
        ({}, "unbounded"),
        ({"A_ub": [[1, 1]]}, "together"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "a row for each"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "bounds": [(0, 1)] * 3}, "disagree"),
        ({"bounds": "wide"}, "bounds must be"),
    ],
)
def test_a_bad_polytope_says_what_is_wrong(arguments, fault):
    with pytest.raises(ValueError, match=fault):
        fw.Polytope(**arguments)


def test_a_polytope_needs_no_bounds_if_its_rows_close_it():
    square = fw.Polytope(
        np.vstack([np.eye(2), -np.eye(2)]) * 1e-12, [1e-12] * 4, bounds=(None, None)
    )
    assert square.lmo(torch.tensor([1.0, -1.0])).tolist() == [-1, 1]
    with pytest.raises(ValueError, match="over 2 entries, but the tensor has 3"):
        square.lmo(torch.ones(3))


def test_a_box_may_have_a_bound_for_each_entry():
    box = fw.Box([0, -1], torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    assert box.lmo(torch.tensor([[1.0, 1.0], [-1.0, -1.0]])).tolist() == [[0, -1], [3, 4]]
    assert box.diameter((2, 2)) == pytest.approx(math.sqrt(1 + 9 + 9 + 25))
    with pytest.raises(ValueError, match="does not fit"):
        box.lmo(torch.ones(3))


@pytest.mark.parametrize(
    ("plain", "message"),
    [
        ({"type": "l2", "radius": 0}, "radius must be positive"),
        ({"type": "l2", "radius": math.nan}, "radius must be positive"),
        ({"type": "l2", "scale": -1}, "scale must be positive"),
        ({"type": "l2", "radius": "3"}, "radius must be a number"),
        ({"type": "l2", "radius": 1, "scale": 2}, "both radius=1 and scale=2"),
        ({"type": "l2", "raduis": 1}, "did you mean 'radius'"),
        ({"type": "l2", "scope": "rows"}, "did you mean 'row'"),
        ({"type": "k_spars"}, "did you mean 'k_sparse'"),
        ({"type": "k_sparse"}, "either k="),
        ({"type": "k_support", "radius": 0.1}, "got radius=0.1, k=None"),
        ({"type": "k_sparse", "k": 0}, "at least 1, got 0.*fraction="),
        ({"type": "k_sparse", "k": 0.05}, "use fraction="),
        ({"type": "k_support", "fraction": 5}, "at most 1, got 5"),
        ({"type": "lp"}, "needs a value for 'p'"),
        ({"type": "lp", "p": 0.5}, "at least 1"),
        ({"type": "spectral", "scope": "row"}, "cannot have scope='row'"),
        ({"type": "nuclear", "scope": "group"}, "cannot have scope='group'"),
        ({"type": "group_k_support", "k": 1, "scope": "row"}, "cannot have scope='row'"),
        ({"type": "box", "low": 1, "high": 0}, "empty"),
        ({"type": "box", "low": 0, "high": math.inf}, "high must be finite"),
        ({"radius": 1}, "a dict with a 'type'"),
        (fw.L2Ball, r"write L2Ball\(\)"),
    ],
)
def test_misuse_names_the_cause(plain, message):
    with pytest.raises(ValueError, match=message):
        as_constraint(plain)


@pytest.mark.parametrize("side", [1, 3, 5])
def test_a_convolution_in_the_spectral_ball_stretches_by_at_most_the_root_of_its_area(side):
    """With one input channel and equal entries the bound is nearly reached."""
    kernels = [torch.ones(1, 1, side, side), torch.randn(3, 2, side, side)]
    for kernel, least in zip(kernels, (0.85, 0), strict=True):
        kernel = fw.SpectralBall(radius=2, exact=True).lmo(kernel)
        images = torch.eye(kernel.shape[1] * 16 * 16).view(-1, kernel.shape[1], 16, 16)
        operator = torch.conv2d(images, kernel, padding=side // 2).flatten(1)
        assert least * 2 * side <= torch.linalg.matrix_norm(operator, 2) <= 2 * side * (1 + 1e-5)


def test_names_forgive_case_and_hyphens():
    assert as_constraint({"type": "K-Sparse", "k": 2}) == fw.KSparsePolytope(k=2)
    assert as_constraint("L2") == fw.L2Ball()


def test_a_relative_size_cannot_be_used_alone():
    for method in (fw.L2Ball().lmo, fw.L2Ball(scale=2).contains):
        with pytest.raises(ValueError, match="give radius="):
            method(torch.ones(2))


def test_an_oracle_that_would_be_bypassed_is_refused():
    with pytest.raises(TypeError, match=r"subclass torchfw\.Constraint"):
        type("Mine", (fw.L2Ball,), {"lmo": lambda self, d: d})


@pytest.mark.parametrize(
    ("constraint", "point"),
    [
        (fw.Box(0, 1e6), [-0.5]),
        (fw.Box([0, 0], [1e4, 1e-3]), [0, 0.0011]),
        (fw.Polytope(bounds=[(0, 1e6), (0, 1)]), [1e6, 1.1]),
        (fw.Polytope([[0, 1]], [1], bounds=(0, 1e6)), [1e6, 1.1]),
    ],
)
def test_a_far_bound_does_not_excuse_a_near_one(constraint, point):
    assert not constraint.contains(torch.tensor(point))


@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 2), (5,)])
@pytest.mark.parametrize(
    "plain", [{"type": "l1"}, {"type": "k_support", "k": 2}, {"type": "simplex"}]
)
def test_a_column_is_a_row_of_the_transpose(plain, shape):
    columns, rows = (as_constraint(plain | {"radius": 2, "scope": s}) for s in ("column", "row"))
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    turned = x.transpose(0, 1) if x.ndim > 1 else x[None]
    vertex = columns.lmo(x)
    assert torch.equal(vertex.transpose(0, 1) if x.ndim > 1 else vertex[None], rows.lmo(turned))
    assert (columns.contains(vertex), columns.contains(2 * vertex)) == (True, False)
    assert columns.diameter(shape) == rows.diameter(turned.shape)


@pytest.mark.parametrize("scope", ["tensor", "group", "row"])
def test_blocks_along_the_channels_start_anew_at_each_position_of_a_kernel(scope):
    kernel = torch.randn(3, 6, 2, 2, generator=torch.Generator().manual_seed(0))
    ball = fw.NMSparseBall(along="channels", scope=scope)
    sizes = kernel.abs()
    second = torch.cat(
        [part.topk(2, 1).values[:, 1:].expand_as(part) for part in sizes.split(4, 1)], 1
    )
    expected = kernel * (sizes >= second)
    torch.testing.assert_close(ball.nearest_multiple(kernel), expected)
    theta = kernel.contiguous(memory_format=torch.channels_last).requires_grad_()
    theta.grad = torch.ones_like(theta)
    fw.SFW([theta], 1e-8, constraint=ball, step_rule="vertex").step()
    torch.testing.assert_close(theta.detach(), expected)
    radius = expected.norm().item() * 1.001
    assert fw.NMSparseBall(radius, along="channels").contains(expected)
    assert not fw.NMSparseBall(radius).contains(expected)


def test_the_soft_threshold_shrinks_what_it_keeps_and_leaves_a_sparse_point_alone():
    ball, z = fw.KSupportBall(k=2, soft=True), torch.tensor([1.0, -3, 0, 2])
    direction = torch.tensor([0, -(26 ** (1 / 3)), 0, 7 ** (1 / 3)])
    expected = direction * (z @ direction) / (direction @ direction)
    theta = z.clone().requires_grad_()
    theta.grad = torch.ones(4)
    fw.SFW([theta], 1e-8, constraint=ball, step_rule="vertex").step()
    for found in (theta.detach(), ball.nearest_multiple(expected)):
        torch.testing.assert_close(found, expected)
    with pytest.raises(ValueError, match="soft must be True or False"):
        fw.KSupportBall(k=2, soft="no")


def test_the_soft_threshold_keeps_k_entries_that_all_tie():
    kept = fw.KSupportBall(k=2, soft=True).nearest_multiple(torch.ones(4))
    assert kept.tolist() == pytest.approx([1, 1, 0, 0])
