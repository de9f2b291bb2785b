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

subdir('_core')
