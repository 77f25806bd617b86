import os

import jax

# Nearly all of the tests' time is compiling. The library asks for these faster emitters in its own
# programs; this does the same for the programs that tests jit themselves.
if jax.__version_info__ < (0, 10):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
