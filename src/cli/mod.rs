//! The command line: one file a subcommand.

mod audit;
mod check;
mod classify;
mod doctor;
mod init;
mod notice;
mod output;
mod policy;
mod pushers;
mod report;
mod room;
mod store;
mod suppression;

use std::{
    io::ErrorKind,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context as _, Result};
use clap::{CommandFactory, Parser, Subcommand};

use crate::{app, matrix::Error, pipeline::Pipeline, server};
use output::Output;

const LOCAL_CONFIG: &str = "astrocyte.toml";
/// Where the Debian package and the systemd unit have the configuration.
const SYSTEM_CONFIG: &str = "/etc/astrocyte/astrocyte.toml";

/// Adds server notice rooms, room blocking, notification suppression and report rooms to Synapse.
///
/// Without a command, it serves.
#[derive(Parser)]
#[command(name = "astrocyte", version)]
struct Arguments {
    /// The configuration file [default: astrocyte.toml, else /etc/astrocyte/astrocyte.toml]
    #[arg(
        short,
        long,
        global = true,
        env = "ASTROCYTE_CONFIG",
        value_name = "FILE"
    )]
    config: Option<PathBuf>,

    /// Print a command's result as JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Set up the service account, and write the configuration and its token file
    Init(init::Options),
    /// Check the configuration, offline
    Check,
    /// Test the live set-up
    Doctor,
    /// Send, read and release server notices
    #[command(subcommand)]
    Notice(notice::Command),
    /// Inspect, block and delete rooms
    #[command(subcommand)]
    Room(room::Command),
    /// Follow reports
    #[command(subcommand)]
    Report(report::Command),
    /// See what was silenced and why, undo it, and trust or list senders
    #[command(subcommand)]
    Suppression(suppression::Command),
    /// See the policy lists that are followed, and which rule hits an ID
    #[command(subcommand)]
    Policy(policy::Command),
    /// Move existing pushers onto the push relay, or back off it
    #[command(subcommand)]
    Pushers(pushers::Command),
    /// Read the record of privileged actions
    Audit(audit::Options),
    /// Back up, restore or move the store
    #[command(subcommand)]
    Store(store::Command),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print how each "METHOD PATH" line of standard input is classified
    #[command(hide = true)]
    Classify,
}

/// Runs the program with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    // With one core, a work-stealing scheduler is all cost.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let outcome = builder
        .max_blocking_threads(32)
        .enable_all()
        .build()
        .map_err(Into::into)
        .and_then(|runtime| {
            let outcome = runtime.block_on(dispatch(arguments));
            runtime.shutdown_background();
            outcome
        });
    outcome.unwrap_or_else(|error| {
        format!("{error:#}")
            .lines()
            .for_each(|line| output::note(&format!("error: {line}")));
        ExitCode::FAILURE
    })
}

/// The configuration file where none is named. `init` writes one, and takes the system's only to add
/// the application service to it.
fn default_config(command: Option<&Command>, local: &Path, system: &Path) -> PathBuf {
    // A broken link, or a file in a folder that this user may not open, is not passed over.
    // Reading it then fails with the reason.
    let is_absent = |file: &Path| {
        file.symlink_metadata()
            .is_err_and(|error| error.kind() == ErrorKind::NotFound)
    };
    let writes_one =
        matches!(command, Some(Command::Init(options)) if !options.is_only_for_appservice());
    if !writes_one && is_absent(local) && !is_absent(system) {
        system.to_owned()
    } else {
        local.to_owned()
    }
}

async fn dispatch(
    Arguments {
        config: named_file,
        json,
        command,
    }: Arguments,
) -> Result<ExitCode> {
    let (local, system) = (Path::new(LOCAL_CONFIG), Path::new(SYSTEM_CONFIG));
    let file = named_file.unwrap_or_else(|| default_config(command.as_ref(), local, system));
    let Some(command) = command else {
        let config = app::load_config(&file)?;
        server::logging::init(&config.log);
        return server::serve(&file, config)
            .await
            .map(|()| ExitCode::SUCCESS);
    };
    server::logging::init(&crate::config::Log {
        level: tracing::Level::WARN,
        json: false,
        access: false,
    });
    let output = Output { json };
    let succeeded = match command {
        Command::Init(options) => init::run(&file, options).await.map(|()| true),
        Command::Check => check::run(&file, output).map(|()| true),
        Command::Doctor => doctor::run(&file, output).await,
        Command::Notice(command) => {
            with_app(&file, async |app| notice::run(app, command, output).await).await
        }
        Command::Room(command) => {
            with_app(&file, async |app| room::run(app, command, output).await)
                .await
                .map(|()| true)
        }
        Command::Report(command) => {
            with_app(&file, async |app| report::run(app, command, output).await)
                .await
                .map(|()| true)
        }
        Command::Suppression(command) => with_app(&file, async |app| {
            suppression::run(app, command, output).await
        })
        .await
        .map(|()| true),
        Command::Policy(command) => {
            with_app(&file, async |app| policy::run(app, command, output).await)
                .await
                .map(|()| true)
        }
        Command::Pushers(command) => {
            with_app(&file, async |app| pushers::run(app, command, output).await).await
        }
        Command::Audit(options) => {
            with_app(&file, async |app| audit::run(app, options, output).await)
                .await
                .map(|()| true)
        }
        Command::Store(command) => store::run(&app::load_config(&file)?, command, output)
            .await
            .map(|()| true),
        Command::Classify => classify::run().map(|()| true),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "astrocyte", &mut script);
            String::from_utf8_lossy(&script)
                .lines()
                .for_each(output::raw_line);
            Ok(true)
        }
    };
    Ok(if succeeded.map_err(with_fix)? {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn with_fix(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<Error>() {
        Some(Error::Upstream(_) | Error::ServiceRefused(_)) => {
            anyhow::anyhow!("{error:#}; `astrocyte doctor` tests the set-up")
        }
        _ => error,
    }
}

/// Runs a command on the store, and closes the store however the command ends.
async fn with_app<T>(
    file: &Path,
    command: impl AsyncFnOnce(&Arc<Pipeline>) -> Result<T>,
) -> Result<T> {
    let app = app::for_command(app::load_config(file)?)
        .await
        .with_context(|| {
            format!(
                "cannot open the store; check `store.url` in {}",
                file.display()
            )
        })?;
    let outcome = command(&app).await;
    app.context.store.close().await;
    outcome
}

/// Who is running this command, for the audit log.
fn operator() -> String {
    let name = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|variable| std::env::var(variable).ok());
    let uid = || {
        Some(format!(
            "uid {}",
            std::fs::metadata("/proc/self").ok()?.uid()
        ))
    };
    format!("cli:{}", name.or_else(uid).as_deref().unwrap_or("unknown"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_systems_configuration_is_the_last_choice_and_never_that_of_init() {
        let folder = tempfile::tempdir().unwrap();
        let (local, system) = (folder.path().join("local"), folder.path().join("system"));
        let chosen = |words: &[&str]| {
            let arguments = Arguments::try_parse_from(words).unwrap();
            default_config(arguments.command.as_ref(), &local, &system)
        };
        assert_eq!(chosen(&["astrocyte", "doctor"]), local);

        std::fs::write(&system, "").unwrap();
        assert_eq!(chosen(&["astrocyte"]), system);
        assert_eq!(chosen(&["astrocyte", "doctor"]), system);
        assert_eq!(chosen(&["astrocyte", "init"]), local);
        assert_eq!(chosen(&["astrocyte", "init", "--appservice"]), system);

        std::os::unix::fs::symlink("missing", &local).unwrap();
        assert_eq!(chosen(&["astrocyte", "doctor"]), local);
    }
}
