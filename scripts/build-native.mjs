// Runs `napi build`, which writes the addon to dist/ and its declarations to src/addon/binding.ts.
//
//   node scripts/build-native.mjs [OPTIONS OF NAPI BUILD]      such as --target TRIPLE --cross-compile
import { createBuildCommand, NapiCli } from '@napi-rs/cli';
import { hostTarget, ROOT } from './rust.mjs';

const options = createBuildCommand(process.argv.slice(2)).getOptions();
const target = options.target ?? hostTarget();
// For these targets napi names a cross-linker, which a machine that builds for itself does not have.
if (
  !options.target &&
  !process.env.CARGO_BUILD_TARGET &&
  /^(aarch64.*musl|loongarch|riscv|powerpc|s390x)/.test(target)
) {
  process.env[`CARGO_TARGET_${target.toUpperCase().replaceAll('-', '_')}_LINKER`] ??= 'cc';
}
const { task } = await new NapiCli().build({
  ...options,
  cwd: ROOT,
  target,
  manifestPath: 'crates/bindings/Cargo.toml',
  // The whole workspace has the features that the tests have, so that both share one compilation.
  cargoOptions: ['--workspace'],
  release: true,
  platform: true,
  outputDir: 'dist',
  // A .ts file, because tsc copies no .d.ts file to dist/.
  dts: '../src/addon/binding.ts',
  // The generated loader blames npm for every failure. Ours, in src/addon/, names the cause.
  noJsBinding: true,
});
await task.catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
