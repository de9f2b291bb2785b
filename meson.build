project(
  'pyfastgp',
  'c',
  'cython',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11', 'warning_level=2'],
)

cc = meson.get_compiler('c')
py = import('python').find_installation(pure: false)

subdir('src/csrc')
subdir('src/fastgp')
