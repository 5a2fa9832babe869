project(
  'kalmanac', 'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>=1.3.0',
  default_options: [
    'c_std=c11',
    'buildtype=release',
    # Free-threaded Python has no stable ABI. meson-python names the interpreter that the wheel is for `python`.
    'python.allow_limited_api=' + run_command(
      find_program('python', 'python3'), '-c',
      'import sysconfig; print("false" if sysconfig.get_config_var("Py_GIL_DISABLED") else "true", end="")',
      check: true,
    ).stdout(),
  ],
)

if get_option('checks')
  package = '.'
  subdir('csrc')
  checks = executable('check_core', 'tests/core/check_core.c', c_args: common, dependencies: core)
  test('core', checks, timeout: 900)
  subdir_done()
endif

add_languages('cython', native: false)
python = import('python').find_installation(pure: false)
package = python.get_install_dir() / 'kalmanac'

subdir('csrc')

python.extension_module(
  '_native', 'src/kalmanac/_core/_native.pyx',
  dependencies: core,
  limited_api: '3.11',
  override_options: ['warning_level=0', 'werror=false'],  # the C that Cython writes is not ours to keep clean
  subdir: 'kalmanac/_core',
  install: true,
)
install_data('src/kalmanac/_core/c_api.pxd', install_dir: package / 'include', rename: 'kalmanac_api.pxd')
install_subdir(
  'src/kalmanac',
  install_dir: python.get_install_dir(),
  exclude_files: [
    '_core/_native.pyx', '_core/c_api.pxd', '_core/private.pxd',
    '_core/arma.pxi', '_core/bank.pxi', '_core/blend.pxi', '_core/chain.pxi', '_core/compiled.pxi', '_core/flow.pxi',
    '_core/nonlinear.pxi', '_core/pseudo.pxi', '_core/recursion.pxi', '_core/spelling.pxi', '_core/stream.pxi', '_core/survey.pxi',
  ],
)
