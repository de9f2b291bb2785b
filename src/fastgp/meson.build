install_subdir(
  meson.current_source_dir(),
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: ['meson.build'],
  exclude_directories: [
    '_core',
    '__pycache__',
    'dynamics/__pycache__',
    'dynamics/_identify/__pycache__',
    'export/__pycache__',
    'kernels/__pycache__',
    'regression/__pycache__',
    '_storage/__pycache__',
    '_tuning/__pycache__',
  ],
)

# Exported C is built from the text of the kernel formulas.
py.install_sources('../csrc/profiles.h', '../csrc/simd/portable.h', subdir: 'fastgp/export')

subdir('_core')
