//! The command line. Each command has a file.

mod check;
mod client;
mod completions;
mod demo;
mod file;
mod import;
mod init;
mod lookup;
mod plan;
mod run;
mod schema;
mod status;
mod steer;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Runs the `ringbolt` command with the process's arguments.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(arguments) => run::run(arguments),
        Command::Init(words) => init::run(words),
        Command::Demo(arguments) => demo::run(arguments),
        Command::Import(arguments) => import::run(arguments),
        Command::Check(arguments) => check::run(arguments),
        Command::Lookup(arguments) => lookup::run(arguments),
        Command::Plan(arguments) => plan::run(arguments),
        Command::Status(arguments) => status::run(arguments),
        Command::Drain(arguments) => steer::drain(arguments),
        Command::Resume(arguments) => steer::resume(arguments),
        Command::Schema => schema::run(),
        Command::Completions(arguments) => completions::run(arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // A reader such as `head` has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// An HTTP load balancer for stateful services: a key stays with its backend.
#[derive(Parser)]
#[command(name = "ringbolt", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve some backends, or a configuration, which is reloaded when it changes
    Run(run::Arguments),
    /// Print the configuration that `run` would use for the same words
    Init(init::Words),
    /// Try the balancer in front of built-in backends
    Demo(demo::Arguments),
    /// Print the configuration for an nginx.conf, or for Ingress objects
    Import(import::Arguments),
    /// Validate a configuration and the files that it names
    Check(check::Arguments),
    /// Print the backend of each key
    Lookup(lookup::Arguments),
    /// Show which keys would move between two configurations
    Plan(plan::Arguments),
    /// Show the pools and backends of running balancers
    Status(status::Arguments),
    /// Stop sending new keys to a backend, on running balancers
    Drain(steer::DrainArguments),
    /// Undo a drain, on running balancers
    Resume(steer::Arguments),
    /// Print the JSON Schema of the configuration file
    Schema,
    /// Print a script that completes commands in a shell
    Completions(completions::Arguments),
}

/// What a command comes to. An error is printed, and the exit status is 1.
type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Fails if there are any `errors`, and prints each on a line of its own.
fn fail_with(errors: Vec<String>) -> Outcome {
    match errors.is_empty() {
        true => Ok(()),
        false => Err(errors.join("\nerror: ").into()),
    }
}

fn print_json(value: &impl serde::Serialize) -> Outcome {
    let text = serde_json::to_string_pretty(value)?;
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Runs `task` on the runtime that does everything but serve requests.
fn block_on<T>(task: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(task);
    // A name look-up that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}
