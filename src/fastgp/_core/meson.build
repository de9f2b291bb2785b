cython = meson.get_compiler('cython')

# SciPy 1.18 names the integer type of its BLAS; before that it is int.
import_blas_int = 'from scipy.linalg.cython_blas cimport blas_int'
has_blas_int = cython.compiles(import_blas_int, name: 'SciPy has blas_int')
configure_file(
  output: '_blas_int.pxi',
  command: [py, '-c', 'print("@0@")'.format(has_blas_int ? import_blas_int : 'ctypedef int blas_int')],
  capture: true,
)

# A cross file may name the headers of the target's NumPy.
numpy_include = meson.get_external_property(
  'numpy-include-dir',
  run_command(py, '-c', 'import numpy; print(numpy.get_include())', check: true).stdout().strip(),
)
numpy = declare_dependency(
  compile_args: ['-I' + numpy_include, '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION'],
)

cython_args = [
  '-I' + meson.project_source_root() / 'src',
  '-I' + meson.current_build_dir(),
  '-Xboundscheck=False,cdivision=True,binding=False,embedsignature=True,embedsignature.format=clinic',
]

c_args = ['-DCYTHON_CCOMPLEX=0']
if host_machine.system() == 'windows'
  # Cython asks for M_PI too late for MinGW's math.h, and compares a 32-bit long with 2^53.
  c_args += '-D_USE_MATH_DEFINES'
  c_args += cc.get_supported_arguments('-Wno-tautological-constant-out-of-range-compare')
endif

list_modules = 'import pathlib, sys; print(*sorted(p.stem for p in pathlib.Path(sys.argv[1]).glob("*.pyx")))'
modules = run_command(py, '-c', list_modules, meson.current_source_dir(), check: true).stdout().split()

# Only _loops links the C library; the others reach it through that module's table.
foreach name : modules
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    c_args: c_args,
    include_directories: [csrc_include, include_directories('../include')],
    dependencies: name == '_loops' ? [numpy, csrc] : [numpy],
    override_options: ['optimization=2'],
    subdir: 'fastgp/_core',
    install: true,
  )
  py.install_sources(name + '.pyi', subdir: 'fastgp/_core')
endforeach
py.install_sources('__init__.py', 'config.py', subdir: 'fastgp/_core')
