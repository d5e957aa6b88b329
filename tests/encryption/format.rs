//! The format's documents are enough to read an encrypted pool.

use std::fs;

use kit::run;

use crate::pools::encrypted;

#[test]
fn a_script_that_follows_the_documents_decrypts_a_file() {
    let mut pool = encrypted();
    fs::create_dir(pool.path("directory")).unwrap();
    pool.write("first", 10_000);
    pool.write("directory/file", 4_000_000);
    pool.patch("directory/file", 70_000, 9000);
    pool.unmount();
    let mut script = pool.program("/usr/bin/python3");
    script.arg(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/encryption/decrypt.py"
    ));
    (run(script
        .args(["pool.key", "directory/file", "decrypted"])
        .args(&pool.backends)))
    .succeeds();
    assert!(fs::read(pool.root.join("decrypted")).unwrap() == pool.files["directory/file"]);
}
