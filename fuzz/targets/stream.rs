#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mubfs_fuzz::stream::run(input);
});
