import gc
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of small objects, each with a traceback through pytest's deep stack.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(50_000, 50, 100)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _reuse_programs(tmp_path_factory):
    """Equal programs, from other files or from one `fit` after another, are compiled once."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("programs")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module")
def tiny_data():
    """For files whose programs take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def recordings():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not part of the project, and ../shared/data is absent")
    return folder


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Programs stay loaded within a file only, since each takes many of a process's memory maps."""
    yield
    jax.clear_caches()
