csrc_include = include_directories('.')

msvc = cc.get_argument_syntax() == 'msvc'
variants = {'portable': []}
if host_machine.cpu_family() == 'x86_64'
  variants += {
    'avx2': msvc ? ['/arch:AVX2'] : ['-mavx2', '-mfma'],
    'avx512': msvc ? ['/arch:AVX512'] : ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma'],
  }
elif host_machine.cpu_family() == 'aarch64'
  variants += {'neon': []}
endif

# The loops say where a multiply-add is fused; the compiler must not add to that.
strict_rounding = cc.get_supported_arguments('-ffp-contract=off', '-fno-math-errno')

# GCC interleaves independent chains of operations on x86 only if asked. Matern kernels need it.
if 'avx512' in variants
  interleaving = cc.get_supported_arguments('-fschedule-insns', '-fsched-pressure')
  variants += {'avx512': variants['avx512'] + interleaving}
endif

built_variants = []
foreach name, flags : variants
  built_variants += static_library(
    'fgp_' + name,
    'loops.c',
    'single.c',
    c_args: flags + strict_rounding + ['-DFGP_ISA=' + name, '-DFGP_' + name.to_upper()],
    gnu_symbol_visibility: 'hidden',
  )
endforeach

csrc = declare_dependency(
  link_with: static_library('fgp', 'cpu.c', link_with: built_variants, gnu_symbol_visibility: 'hidden'),
  include_directories: csrc_include,
  dependencies: cc.find_library('m', required: false),
)
