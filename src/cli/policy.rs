//! `astrocyte policy`: shows the policy lists and their rules, and confirms blocks that wait.

use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Subcommand;
use serde_json::{Value, json};

use super::{
    operator,
    output::{self, Output},
};
use crate::{
    matrix::timestamp,
    pipeline::Pipeline,
    policy::{ListStatus, Matches, Policy, RuleView},
};

/// How many rules or rooms of each sort are shown without `--all`.
const SHOWN: usize = 50;

#[derive(Subcommand)]
pub enum Command {
    /// Show each list, the rules that are set aside, and the blocks that wait
    List {
        /// Show every such rule and room, and not only the first 50
        #[arg(long)]
        all: bool,
    },
    /// Show the rules that match an ID, and whether each applies
    Match {
        /// A user ID, a server name, a room ID or an alias, in single quotes
        id: String,
    },
    /// Let the server make the blocks that wait because there were too many
    Confirm {
        /// The list, as the configuration names it. It is needed if blocks of several lists wait
        list: Option<String>,
    },
}

/// Runs one subcommand.
pub async fn run(app: &Arc<Pipeline>, command: Command, output: Output) -> Result<()> {
    let policy = app.features.get::<Policy>();
    match command {
        Command::List { all } => {
            let lists = policy.lists(if all { usize::MAX } else { SHOWN }).await?;
            output.either(&json!(lists), || print_lists(&lists));
        }
        Command::Match { id } => {
            let matches = policy.matches(&id).await?;
            output.either(&json!(matches), || print_matches(&matches));
        }
        Command::Confirm { list } => {
            let list = match list {
                Some(list) => Some(list),
                None => only_waiting_list(&policy).await?,
            };
            let mut rows = Vec::new();
            if let Some(list) = list {
                let rooms = policy.confirm(&operator(), list.trim(), None).await?;
                rows.extend(
                    rooms
                        .iter()
                        .map(|room| json!({ "list": list, "room_id": room })),
                );
            }
            if !rows.is_empty() {
                output::note("The server now blocks these rooms.");
            }
            output.table(rows, &["list", "room_id"], "No block is waiting.");
        }
    }
    Ok(())
}

/// The list whose blocks wait, if there is one. It fails if there are several.
async fn only_waiting_list(policy: &Policy) -> Result<Option<String>> {
    let mut lists = policy.lists(0).await?;
    lists.retain(|status| status.waiting_count > 0);
    let mut names = Vec::from_iter(lists.into_iter().map(|status| status.list));
    if names.len() > 1 {
        bail!(
            "blocks of several lists are waiting; name one of {}",
            names.join(", ")
        );
    }
    Ok(names.pop())
}

fn print_lists(lists: &[ListStatus]) {
    if lists.is_empty() {
        output::line("No list is followed. Add a [[policy.lists]] table to the configuration.");
    }
    for (number, status) in lists.iter().enumerate() {
        if number > 0 {
            output::line("");
        }
        print_list(status);
    }
}

fn print_list(status: &ListStatus) {
    let mode = match (status.observe, status.block_rooms) {
        (true, _) => "only observed",
        (false, true) => "applied to senders and rooms",
        (false, false) => "applied to senders",
    };
    output::line(&format!("{}, {mode}", status.list));
    let field = |name: &str, value: &str| output::line(&format!("  {name:<10} {value}"));
    field("room", status.room_id.as_deref().unwrap_or("-"));
    let read_at = status.read_at.map(timestamp);
    field("read whole", read_at.as_deref().unwrap_or("never"));
    if let Some(problem) = &status.problem {
        field("problem", problem);
    }
    let rules = format!(
        "{} for users, {} for servers, {} for rooms",
        status.user_rules, status.server_rules, status.room_rules
    );
    field("rules", &rules);
    if status.unban_rules > 0 {
        field("unbans", &status.unban_rules.to_string());
    }
    let skipped = format!(
        "{} malformed, {} with other recommendations",
        status.malformed, status.other_recommendations
    );
    field("skipped", &skipped);
    field("blocked", &format!("{} rooms", status.blocked_count));

    let describe = |rule: &RuleView| {
        let why = rule.why.unwrap_or_default();
        format!("{} {}: {why}", rule.kind, rule.entity)
    };
    let set_aside = Vec::from_iter(status.set_aside.iter().map(describe));
    print_items("Rules set aside", &set_aside, status.set_aside_count);
    let heading = "Blocks that wait for `astrocyte policy confirm`";
    print_items(heading, &status.waiting, status.waiting_count);
    let heading = "Rooms that an admin has unblocked";
    print_items(heading, &status.unblocked, status.unblocked_count);
}

fn print_items(heading: &str, items: &[String], count: usize) {
    if count == 0 {
        return;
    }
    output::line(&format!("  {heading}:"));
    for item in items {
        output::line(&format!("    {item}"));
    }
    if count > items.len() {
        let more = count - items.len();
        output::line(&format!("    and {more} more, which --all shows"));
    }
}

fn print_matches(matches: &Matches) {
    if matches.rules.is_empty() {
        return output::line(&format!("No rule matches {}.", matches.id));
    }
    let rows: Vec<Value> = matches.rules.iter().map(|rule| json!(rule)).collect();
    output::table(
        &rows,
        &["list", "kind", "entity", "status", "why", "reason"],
    );
}
