"""The real GPU and TPU compilers, on a machine that has neither device. Nothing is run."""

import functools
import os
import socket

# Without the first, libtpu asks for a cloud's metadata server when it loads.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    JAX_PLATFORMS="cpu",
)

import jax
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec, SingleDeviceSharding

A100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 29 }
gpu_device_info {
  cuda_compute_capability { major: 8 }  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 85100068864  memory_bandwidth: 2039040000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}"""


@functools.cache
def devices(target):
    """Four of "a100" or "v5e". Only one process at a time can load the TPU compiler."""
    if target == "a100":
        options = dict(target_config=A100, topology="1x1x4")
        return topologies.get_topology_desc(target, "cuda", **options).devices
    if any(name != "lo" for _, name in socket.if_nameindex()):
        raise RuntimeError("Load the TPU compiler only without a network: use `unshare -rn`.")
    return topologies.get_topology_desc(f"{target}:2x2", "tpu").devices


def compile_for(target, function, *args, mesh=None):
    """Only the shapes of the arguments matter."""
    there = SingleDeviceSharding(devices(target)[0])
    there = there if mesh is None else NamedSharding(mesh, PartitionSpec())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    return jax.jit(function, keep_unused=True).lower(*shapes).compile()
