//! A notice as someone has written it, the dry run that checks it, and its start as a broadcast.

use std::{collections::BTreeSet, time::Duration};

use serde_json::json;

use super::{
    Broadcast, Notices, Preset,
    broadcast::KIND,
    markdown,
    recipient_list::{self, Column, Directory},
};
use crate::{
    config::text,
    homeserver::Actor,
    matrix::{Error, Result, digest},
};

const MAX_NAME_BYTES: usize = 255;
const WARNING_NAME: &str = "A warning from the moderators";

/// Who is to get a notice.
pub enum Audience {
    /// Every active local user, without guests, bots and appservices' users.
    Everyone,
    /// One user by their exact ID, for which the list of all accounts is not read.
    Account(String),
    /// User IDs or localparts.
    Users(Vec<String>),
    /// One user a line, or CSV. `column` is needed where its headings do not show the users' column.
    List {
        text: String,
        column: Option<Column>,
    },
}

/// A notice that has not been checked yet.
pub struct Draft {
    /// The name of each room.
    pub name: Option<String>,
    pub markdown: String,
    pub preset: Preset,
    /// Whether recipients may leave at once.
    pub leavable: bool,
    /// How long after its delivery each notice releases itself.
    pub release_after: Option<Duration>,
    pub audience: Audience,
}

/// A line of a list of recipients that cannot be used.
pub struct BadLine {
    pub line: usize,
    /// What is wrong, and the fix on the command line.
    pub problem: String,
}

impl BadLine {
    /// The problem for someone who has a form with a field for the column.
    pub fn for_form(&self) -> String {
        let mut problem = self.problem.clone();
        for (flag, words) in [
            (
                "with --column HEADING or --column NUMBER",
                "by its heading or its number",
            ),
            ("pass --column HEADING", "give the column's heading"),
            ("pass --column NUMBER", "give the column's number"),
        ] {
            problem = problem.replace(flag, words);
        }
        format!("Line {}: {problem}.", self.line)
    }
}

/// Why a draft cannot be sent.
pub enum DraftError {
    /// Every bad line of its list.
    Lines(Vec<BadLine>),
    Other(Error),
}

impl From<Error> for DraftError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

/// A draft that has been checked, with its recipients looked up.
pub struct Prepared {
    pub broadcast: Broadcast,
    /// The same for the same draft. "Everyone" counts as the same, whoever has registered since.
    fingerprint: String,
}

impl Prepared {
    /// What the IDs of this draft's broadcasts from the command line start with. A number follows.
    pub fn id_prefix(&self) -> String {
        format!("{KIND}-{}-", self.fingerprint)
    }

    fn id_for(&self, key: &str, actor: &str) -> String {
        format!(
            "{KIND}-{}-0",
            digest([self.fingerprint.as_str(), key, actor])
        )
    }
}

fn fingerprint(broadcast: &Broadcast, audience: &Audience) -> String {
    let recipients = match audience {
        Audience::Everyone => &[][..],
        _ => &broadcast.recipients,
    };
    let fields = json!([
        broadcast.name,
        broadcast.content,
        broadcast.preset,
        broadcast.leavable,
        recipients
    ]);
    let mut parts = vec![fields.to_string()];
    parts.extend(broadcast.release_after_ms.map(|delay| delay.to_string()));
    digest(parts)
}

/// The text of a list that was uploaded or pasted, however it was saved.
pub fn decode_list(bytes: &[u8]) -> Result<String> {
    text::decode(bytes).map_err(|line| {
        Error::invalid(format!(
            "Line {line} of the list is neither UTF-8 nor UTF-16. Save the file as CSV in UTF-8."
        ))
    })
}

impl Notices {
    /// Checks a draft and looks up its recipients. This is the dry run: it stores and sends nothing.
    pub async fn prepare(&self, draft: &Draft) -> Result<Prepared, DraftError> {
        if draft
            .name
            .as_ref()
            .is_some_and(|it| it.len() > MAX_NAME_BYTES)
        {
            let problem = format!("The name is longer than {MAX_NAME_BYTES} bytes. Shorten it.");
            return Err(Error::invalid(problem).into());
        }
        let milliseconds = |time: Duration| time.as_millis().try_into().unwrap_or(i64::MAX);
        let broadcast = Broadcast {
            name: draft.name.clone(),
            content: markdown::content(&draft.markdown)?,
            preset: draft.preset,
            leavable: draft.leavable,
            release_after_ms: draft.release_after.map(milliseconds),
            recipients: Vec::from_iter(self.look_up(&draft.audience).await?),
        };
        if broadcast.recipients.is_empty() {
            return Err(Error::invalid("There are no recipients.").into());
        }
        Ok(Prepared {
            fingerprint: fingerprint(&broadcast, &draft.audience),
            broadcast,
        })
    }

    async fn look_up(&self, audience: &Audience) -> Result<BTreeSet<String>, DraftError> {
        match audience {
            Audience::Everyone => {
                let homeserver = &self.context.homeserver;
                let mut people = BTreeSet::from_iter(homeserver.people().await?);
                people.remove(homeserver.service_account().await?.user());
                Ok(people)
            }
            Audience::Account(user) => {
                let homeserver = &self.context.homeserver;
                let account = homeserver.account(Actor::Service, user).await?;
                let is_active = account.is_some_and(|account| !account.deactivated);
                let service = homeserver.service_account().await?;
                if !is_active || service.user() == user.as_str() {
                    let problem = "That user has no account here that can get a notice.";
                    return Err(Error::invalid(problem).into());
                }
                Ok(BTreeSet::from([user.clone()]))
            }
            Audience::Users(names) => {
                let directory = self.directory().await?;
                let mut users = BTreeSet::new();
                for name in names {
                    users.insert(directory.find(name).map_err(Error::invalid)?);
                }
                Ok(users)
            }
            Audience::List { text, column } => {
                let directory = self.directory().await?;
                recipient_list::parse(text, column.as_ref(), &directory).map_err(|problems| {
                    let bad_line = |(line, problem)| BadLine { line, problem };
                    DraftError::Lines(problems.into_iter().map(bad_line).collect())
                })
            }
        }
    }

    async fn directory(&self) -> Result<Directory> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let accounts = homeserver.accounts().await?;
        let mut active = BTreeSet::from_iter(accounts.into_iter().map(|account| account.name));
        active.remove(service.user());
        Ok(Directory {
            server: service.user_id.server_name().to_string(),
            active,
        })
    }

    /// Stores the broadcast as a job, and returns its ID. For 7 days, the same draft with the same
    /// `key` from the same actor gives the same ID and sends nothing more.
    pub async fn start_broadcast(
        &self,
        prepared: &Prepared,
        key: &str,
        actor: &str,
    ) -> Result<String> {
        let id = prepared.id_for(key, actor);
        if self.context.store.job_state(KIND, &id).await?.is_none() {
            self.enqueue_broadcast(&id, &prepared.broadcast, actor)
                .await?;
        }
        Ok(id)
    }

    /// Sends one user a notice that they can answer and cannot leave until it is released. Returns the
    /// ID of its broadcast. `key` is as for `start_broadcast`.
    pub async fn warn(&self, user: &str, markdown: &str, key: &str, actor: &str) -> Result<String> {
        let draft = Draft {
            name: Some(WARNING_NAME.into()),
            markdown: markdown.to_owned(),
            preset: Preset::Replyable,
            leavable: false,
            release_after: None,
            audience: Audience::Account(user.to_owned()),
        };
        let prepared = match self.prepare(&draft).await {
            Ok(prepared) => prepared,
            Err(DraftError::Other(error)) => return Err(error),
            Err(DraftError::Lines(_)) => return Err(Error::invalid("There is no such user.")),
        };
        let store = &self.context.store;
        let id = prepared.id_for(key, actor);
        if store.job_state(KIND, &id).await?.is_none() {
            store.audit(actor, "account.warn", user).await?;
        }
        self.start_broadcast(&prepared, key, actor).await
    }
}
