#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| drop(score_engine_fuzz::config(bytes)));
