//! The `[policy]` table of the configuration. `docs/configuration.md` says what each key means.

use std::cell::RefCell;

use ruma_common::{OwnedRoomOrAliasId, RoomOrAliasId, ServerName};
use wildmatch::WildMatch;

use super::{rule::Kind, subject::Subject};
use crate::{
    config::{Section, values},
    matrix::server_of,
};

const MAX_LISTS: usize = 32;
const MAX_NAME_BYTES: usize = 255;

/// The validated settings.
#[derive(Debug)]
pub struct Settings {
    pub lists: Vec<List>,
    /// How many rooms one list may have blocked within a day before an admin must confirm.
    pub max_blocks_per_day: usize,
    /// How many of this server's users one list may have banned within a day, likewise.
    pub max_local_users_per_day: usize,
    pub exceptions: Exceptions,
}

/// One `[[policy.lists]]` table.
#[derive(Clone, Debug)]
pub struct List {
    pub room: OwnedRoomOrAliasId,
    /// Servers through which the room can be joined.
    pub via: Vec<String>,
    pub block_rooms: bool,
    /// Whether its rules are only read and shown.
    pub observe: bool,
}

/// The users, servers and rooms to which no rule applies.
#[derive(Debug)]
pub struct Exceptions {
    users: Vec<WildMatch>,
    servers: Vec<WildMatch>,
    rooms: Vec<WildMatch>,
}

impl Settings {
    /// Reads the settings. Problems are noted in the section.
    pub fn read(section: &Section) -> Self {
        let names = RefCell::new(Vec::new());
        let lists = section.each("lists", |table| {
            let list = List::read(table)?;
            if names.borrow().contains(&list.room) {
                table.problem("room", "names a list twice; remove one of the tables");
            }
            names.borrow_mut().push(list.room.clone());
            Some(list)
        });
        if lists.len() > MAX_LISTS {
            section.problem("lists", &format!("can name at most {MAX_LISTS} lists"));
        }
        let exceptions = section.section("exceptions");
        let user_glob = |text: &str| values::user_glob(&text.to_ascii_lowercase());
        Self {
            lists,
            max_blocks_per_day: section.number("max_blocks_per_day", 20, 0..=10_000),
            max_local_users_per_day: section.number("max_local_users_per_day", 10, 0..=10_000),
            exceptions: Exceptions {
                users: exceptions.list("users", user_glob),
                servers: exceptions.list("servers", values::server_glob),
                rooms: exceptions.list("rooms", room_glob),
            },
        }
    }

    /// The list with this name.
    pub fn list(&self, name: &str) -> Option<&List> {
        self.lists.iter().find(|list| list.name() == name)
    }
}

impl List {
    fn read(table: &Section) -> Option<Self> {
        let room = table.required("room", "#bans:example.org", room);
        let via = table.list("via", server);
        let block_rooms = table.flag("block_rooms", false);
        let observe = table.flag("observe", false);
        Some(Self {
            room: room?,
            via,
            block_rooms,
            observe,
        })
    }

    /// The list's name in records, commands and the audit log: its room as it is configured.
    pub fn name(&self) -> &str {
        self.room.as_str()
    }

    /// Whether its room rules are acted on.
    pub fn makes_blocks(&self) -> bool {
        self.block_rooms && !self.observe
    }
}

impl Exceptions {
    /// Whether there is an exception for this ID. One for a server also covers its users.
    pub fn cover(&self, kind: Kind, id: &str) -> bool {
        let globs = match kind {
            Kind::User if self.cover(Kind::Server, server_of(id)) => return true,
            Kind::User => &self.users,
            Kind::Server => &self.servers,
            Kind::Room => &self.rooms,
        };
        let matches = |text: &String| globs.iter().any(|glob| glob.matches(text));
        !globs.is_empty() && Subject::new(kind, id).for_literals().iter().any(matches)
    }
}

fn room(text: &str) -> Result<OwnedRoomOrAliasId, String> {
    let is_plain = text.len() <= MAX_NAME_BYTES && !text.contains(char::is_whitespace);
    match RoomOrAliasId::parse(text) {
        Ok(room) if is_plain => Ok(room),
        _ => Err(format!(
            "{text:?} is neither an alias nor a room ID; write it as \"#bans:example.org\" or \"!id\""
        )),
    }
}

fn server(text: &str) -> Result<String, String> {
    match ServerName::parse(text) {
        Ok(_) => Ok(text.to_owned()),
        Err(_) => Err(format!(
            "{text:?} is not a server name; write it as \"example.org\""
        )),
    }
}

fn room_glob(text: &str) -> Result<WildMatch, String> {
    if !text.starts_with(['!', '*']) {
        return Err(format!(
            "{text:?} can match no room ID; write it as \"!id\" or \"!*:example.org\". `astrocyte room info` gives the ID of an alias"
        ));
    }
    Ok(WildMatch::new(text))
}
