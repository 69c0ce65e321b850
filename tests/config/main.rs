//! The configuration file, through `ringbolt check` and `ringbolt lookup`.

#[path = "../support/mod.rs"]
mod support;

mod around_the_key;
mod errors;
mod foreign;
mod manual;
mod no_file;
mod prompts;
mod spellings;

/// Runs `ringbolt ARGUMENTS -c FILE` on `text`. Gives standard output, or standard error on failure.
fn run(arguments: &[&str], text: impl AsRef<[u8]>) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ringbolt.yaml"), text).unwrap();
    let mut command = support::command();
    command
        .current_dir(&folder)
        .env_clear()
        .env("WEIGHT", "2")
        .env("EMPTY", "")
        .env("TRICK", "x, weight: 9");
    let output = command
        .args(arguments)
        .args(["-c", "ringbolt.yaml"])
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    match output.status.code() {
        Some(0) => Ok(text(output.stderr) + &text(output.stdout)),
        Some(1) => Err(text(output.stderr)),
        _ => panic!("{output:?}"),
    }
}
