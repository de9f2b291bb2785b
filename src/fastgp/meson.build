# Python may leave a cache in any folder of a checkout.
list_caches = '''
import glob, sys
for folder in ["", *glob.glob("**/", root_dir=sys.argv[1], recursive=True)]:
    print(folder + "__pycache__")
'''
caches = run_command(py, '-c', list_caches, meson.current_source_dir(), check: true).stdout().split()

install_subdir(
  meson.current_source_dir(),
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: ['meson.build', '_util/meson.build', '_util/_work.pyx'],
  exclude_directories: ['_core'] + caches,
)

# Exported C is built from the text of the kernel formulas.
py.install_sources('../csrc/profiles.h', '../csrc/simd/portable.h', subdir: 'fastgp/export')

subdir('_core')
subdir('_util')
