#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| secfs::internals::fuzz::volume(input));
