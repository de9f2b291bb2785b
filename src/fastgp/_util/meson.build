py.extension_module(
  '_work',
  '_work.pyx',
  cython_args: cython_args,
  override_options: ['optimization=2'],
  subdir: 'fastgp/_util',
  install: true,
)
