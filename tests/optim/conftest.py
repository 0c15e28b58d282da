import functools

import pytest

from torchfw import SFW


@pytest.fixture(params=[None, False], ids=["fused", "portable"])
def sfw(request):
    """SFW on each of its two paths."""
    return functools.partial(SFW, fused=request.param)
