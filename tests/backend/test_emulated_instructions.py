"""The emulator computes what NumPy does, on CuPy's, CUB's and Thrust's kernels, which use more of PTX than ours."""

import numpy as np
import pytest

FUNCTIONS = """
extern "C" __global__ void functions(const T* x, const T* y, T* out) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x;
  const T results[] = {exp(x[i]), log(fabs(x[i])), cbrt(x[i]), atan2(x[i], y[i]), sinpi(x[i]), sqrt(fabs(x[i])),
                       x[i] / y[i], floor(x[i]), rint(x[i]), copysign(x[i], y[i]), fmin(x[i], T(nan("")))};
  for (int k = 0; k < 11; ++k) out[k * 256 + i] = results[k];
}"""
BITS = """
extern "C" __global__ void bits(const int* a, const int* b, const float* x, int* out) {
  const int i = threadIdx.x;
  const int results[] = {a[i] / b[i], a[i] % b[i], a[i] >> (b[i] & 31), __mulhi(a[i], b[i]), __popc(a[i]), __clz(a[i]),
                         int(__brev(a[i])), int(__byte_perm(a[i], b[i], 0x4123)), __float2int_rz(x[i]),
                         __shfl_xor_sync(~0u, a[i], 5), int(__ballot_sync(~0u, a[i] > 0)),
                         __reduce_max_sync(~0u, a[i]), __syncthreads_count(a[i] > 0)};
  for (int k = 0; k < 13; ++k) out[k * 64 + i] = results[k];
}"""


@pytest.mark.parametrize(("dtype", "c_type"), [(np.float32, "float"), (np.float64, "double")])
def test_nvidias_mathematical_functions_are_right_to_a_few_units(cupy, dtype, c_type):
    given = np.random.default_rng(0).uniform(-20, 20, (2, 256)).astype(dtype)
    out = cupy.empty((11, 256), dtype)
    kernel = cupy.RawModule(code=f"typedef {c_type} T;" + FUNCTIONS).get_function("functions")
    kernel((2,), (128,), (*map(cupy.asarray, given), out))

    x, y = given.astype(np.longdouble)
    pi = 4 * np.arctan(np.longdouble(1))
    sine = np.sin(pi * (x - np.rint(x))) * (1 - 2 * (np.rint(x) % 2))
    rounded = [np.exp(x), np.log(abs(x)), np.cbrt(x), np.arctan2(x, y), sine, np.sqrt(abs(x)), x / y]
    np.testing.assert_array_max_ulp(out.get()[:7], np.array(rounded, dtype), 3)
    np.testing.assert_array_equal(out.get()[7:], [np.floor(x), np.rint(x), np.copysign(x, y), x])


def test_integer_and_warp_instructions_are_exact(cupy):
    random = np.random.default_rng(1)
    a = random.integers(-(2**31), 2**31, 64) >> random.integers(0, 31, 64)
    b = random.integers(1, 10**6, 64) * random.choice([-1, 1], 64)
    x = np.append(random.uniform(-4e9, 4e9, 63), np.nan).astype(np.float32)
    out = cupy.empty((13, 64), np.int32)
    arrays = cupy.asarray(a, np.int32), cupy.asarray(b, np.int32), cupy.asarray(x), out
    cupy.RawModule(code=BITS).get_function("bits")((1,), (64,), arrays)

    digits = [f"{value & 0xFFFFFFFF:032b}" for value in a]
    warps = a.reshape(2, 32)
    expected = [
        np.trunc(a / b),
        np.fmod(a, b),
        a >> (b & 31),
        a * b >> 32,
        [text.count("1") for text in digits],
        [32 - len(text.lstrip("0")) for text in digits],
        [int(text[::-1], 2) for text in digits],
        a.astype(np.int32).byteswap().astype(np.int64) & 0xFFFFFF | (b & 0xFF) << 24,
        np.nan_to_num(x.astype(float)).clip(-(2**31), 2**31 - 1),
        a[np.arange(64) ^ 5],
        np.repeat((warps > 0) @ 2 ** np.arange(32), 32),
        np.repeat(warps.max(axis=1), 32),
        np.full(64, (a > 0).sum()),
    ]
    np.testing.assert_array_equal(out.get(), np.array(expected).astype(np.int64).astype(np.int32))


@pytest.mark.parametrize("count", [1, 33, 20_000])
def test_sorts_scans_and_sums_are_numpys(cupy, count):
    keys = np.random.default_rng(count).integers(0, 50, count, dtype=np.int32)
    on_device = cupy.asarray(keys)
    assert np.array_equal(cupy.argsort(on_device).get(), np.argsort(keys, kind="stable"))
    assert np.array_equal(cupy.flatnonzero(on_device > 25).get(), np.flatnonzero(keys > 25))
    assert on_device.astype(np.int64).sum().get() == keys.sum()


@pytest.mark.parametrize("name", ["fft", "ifft", "rfft", "irfft"])
def test_transforms_are_numpys(cupy, name):
    values = np.random.default_rng(0).normal(size=(5, 6))
    got = getattr(cupy.fft, name)(cupy.asarray(values), 12, axis=0).get()
    cupy.fft.config.get_plan_cache().clear()  # or else other tests would count these plans
    np.testing.assert_allclose(got, getattr(np.fft, name)(values, 12, axis=0), atol=1e-14)
