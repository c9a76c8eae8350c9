// Enough of CUDA for g++ to compile a __global__ function with its sanitizers, and to run it on a real grid.
// The emulator checks the order of threads; this is for the bounds of arrays and for undefined behaviour.
#include <math.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static

struct Index3 {
  unsigned x;
};
static Index3 threadIdx, blockIdx, blockDim, gridDim;

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline void sincospi(double x, double* sine, double* cosine) { sincos(remainder(x, 2) * M_PI, sine, cosine); }
inline void sincospif(float x, float* sine, float* cosine) {
  *sine = sin(x * M_PI);
  *cosine = cos(x * M_PI);
}
template <class T> T atomicAdd(T* total, T term) { return std::exchange(*total, *total + term); }

namespace on_cpu {

constexpr unsigned kMostThreads = 128;

// A thread with a stack of its own, on which it can wait at a barrier.
struct Thread {
  ucontext_t context;
  bool has_ended;
  alignas(16) char stack[1 << 16];
};

static Thread threads[kMostThreads];
static ucontext_t scheduler;
static void (*entry)(void** arguments);
static void** arguments;

static void resume(unsigned index) {
  threadIdx.x = index;
  swapcontext(&scheduler, &threads[index].context);
}

static void thread_body() {
  entry(arguments);
  threads[threadIdx.x].has_ended = true;
}

static void start(unsigned index) {
  Thread& thread = threads[index];
  getcontext(&thread.context);
  thread.context.uc_stack.ss_sp = thread.stack;
  thread.context.uc_stack.ss_size = sizeof thread.stack;
  thread.context.uc_link = &scheduler;
  thread.has_ended = false;
  makecontext(&thread.context, thread_body, 0);
  resume(index);
}

static void run_block() {
  start(0);
  if (threads[0].has_ended) {  // there is no barrier, so the other threads need no stacks
    for (threadIdx.x = 1; threadIdx.x < blockDim.x; ++threadIdx.x) entry(arguments);
    return;
  }
  for (unsigned index = 1; index < blockDim.x; ++index) start(index);
  while (!threads[0].has_ended)
    for (unsigned index = 0; index < blockDim.x; ++index) resume(index);
}

template <class... Parameters, size_t... K>
void call(void (*kernel)(Parameters...), void** pointers, std::index_sequence<K...>) {
  kernel(*static_cast<Parameters*>(pointers[K])...);
}

template <class... Parameters> void call(void (*kernel)(Parameters...), void** pointers) {
  call(kernel, pointers, std::index_sequence_for<Parameters...>{});
}

static void run_grid(void (*kernel)(void**), unsigned blocks, unsigned threads_a_block, void** pointers) {
  entry = kernel;
  arguments = pointers;
  gridDim.x = blocks;
  blockDim.x = threads_a_block;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) run_block();
}

}  // namespace on_cpu

inline void __syncthreads() { swapcontext(&on_cpu::threads[threadIdx.x].context, &on_cpu::scheduler); }

// As with a driver, `pointers` holds the address of each argument.
#define EXPORT_LAUNCHER(kernel)                                                                   \
  extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void** pointers) {           \
    on_cpu::run_grid([](void** each) { on_cpu::call(kernel, each); }, blocks, threads, pointers); \
  }
