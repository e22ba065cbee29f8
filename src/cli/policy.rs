//! `astrocyte policy`: shows the policy lists and their rules, confirms what waits, and
//! pauses a list.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use serde_json::{Value, json};

use super::{
    operator,
    output::{self, Output},
};
use crate::{
    matrix::timestamp,
    pipeline::Pipeline,
    policy::{Confirmed, ListStatus, Matches, Policy, RuleView, WaitingBan},
    suppression::Suppression,
};

/// How many rules or rooms of each sort are shown without `--all`.
const SHOWN: usize = 50;

#[derive(Subcommand)]
pub enum Command {
    /// Show each list, the rules that are set aside, and the blocks and bans that wait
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
    /// Allow the blocks, and the bans on this server's users, that wait because there were too many
    Confirm {
        /// The list, as the configuration names it. It is needed if several lists have some
        list: Option<String>,
    },
    /// Stop applying a list, end its blocks, and undo all that it has silenced
    Pause {
        /// The list, as the configuration names it, in single quotes
        list: String,
    },
    /// Apply a paused list again
    Resume {
        /// The list, as the configuration names it, in single quotes
        list: String,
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
        Command::Pause { list } => {
            let (list, actor) = (list.trim(), operator());
            let rooms = policy.pause(&actor, list).await?;
            let suppression = app.features.get::<Suppression>();
            let undone = suppression.undo_list(&actor, list).await;
            let undone =
                undone.context("the list is paused, but not all is undone; run this again")?;
            let result =
                json!({ "list": list, "paused": true, "undone": undone, "blocks_ending": rooms });
            output.either(&result, || {
                output::line(&format!("{list} is paused."));
                output::line(&format!("Events that are no longer silenced: {undone}"));
                output::line(&format!("Blocks that the server now ends: {rooms}"));
            });
        }
        Command::Resume { list } => {
            let list = list.trim();
            policy.resume(&operator(), list).await?;
            let result = json!({ "list": list, "paused": false });
            output.either(&result, || output::line(&format!("{list} is not paused.")));
        }
        Command::Confirm { list } => {
            let list = match list {
                Some(list) => Some(list),
                None => only_waiting_list(&policy).await?,
            };
            let mut confirmed = Confirmed::default();
            if let Some(list) = &list {
                confirmed = policy.confirm(&operator(), list.trim(), None).await?;
            }
            let mut rows = Vec::new();
            let mut columns = vec!["list"];
            if !confirmed.rooms.is_empty() {
                output::note("The server now blocks these rooms.");
                columns.push("room_id");
            }
            if !confirmed.bans.is_empty() {
                output::note("These bans now apply to this server's users.");
                columns.push("entity");
            }
            for room in &confirmed.rooms {
                rows.push(json!({ "list": list, "room_id": room }));
            }
            for ban in &confirmed.bans {
                rows.push(json!({ "list": list, "entity": ban.entity }));
            }
            output.table(rows, &columns, "No block or ban is waiting.");
        }
    }
    Ok(())
}

/// The list whose blocks or bans wait, if there is one. It fails if there are several.
async fn only_waiting_list(policy: &Policy) -> Result<Option<String>> {
    let mut lists = policy.lists(0).await?;
    lists.retain(ListStatus::has_waiting);
    let mut names = Vec::from_iter(lists.into_iter().map(|status| status.list));
    if names.len() > 1 {
        bail!(
            "blocks or bans of several lists are waiting; name one of {}",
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
        _ if status.paused => "paused",
        (true, _) => "only observed",
        (false, true) => "applied to senders and rooms",
        (false, false) => "applied to senders",
    };
    output::line(&format!("{}, {mode}", status.list));
    let field = |name: &str, value: &str| output::line(&format!("  {name:<10} {value}"));
    field("room", status.room_id.as_deref().unwrap_or("-"));
    for room in &status.also_read {
        field("also read", room);
    }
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
    let describe = |ban: &WaitingBan| match ban.users {
        1 if ban.entity == ban.example => ban.entity.clone(),
        1 => format!("{}, which matches {}", ban.entity, ban.example),
        users => format!(
            "{}, which matches {users} users, such as {}",
            ban.entity, ban.example
        ),
    };
    let bans = Vec::from_iter(status.waiting_bans.iter().map(describe));
    let heading = "Bans on this server's users that wait for `astrocyte policy confirm`";
    print_items(heading, &bans, status.waiting_ban_count);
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
