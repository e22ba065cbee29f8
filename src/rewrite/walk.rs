//! Follows a reply's shape once, and notes the rooms and events that hold a hit.

use ruma_common::{OwnedRoomId, RoomId};

use super::shape::{Node, Section, Shape};
use crate::{
    json::{Entries, Head, Json, Malformed, Place, skip_space, spells, unescape, value_end},
    wire::ThreadPace,
};

/// Events hold events in `unsigned`: a thread's latest event, its edit, its redaction.
const MAX_EMBEDDING: usize = 8;

/// A room's entry in a reply.
pub struct Room<T> {
    pub id: OwnedRoomId,
    pub section: Section,
    pub json: T,
}

/// An event in a reply.
pub struct Event<T> {
    /// The room that Synapse filed the event under. Stripped state can claim any `room_id`, so an
    /// event's own counts only where nothing around it names one.
    pub room: Option<OwnedRoomId>,
    pub json: T,
    /// For stripped state, which is only its sender's word: that sender, from the membership event
    /// which brought it. It is not a string where there is none.
    pub brought_by: Option<T>,
    /// Whether it is an item of a list that Synapse made, and so can be left out.
    pub listed: bool,
}

/// What a walk found. Summaries and create contents are kept as events are.
pub struct Findings<T> {
    pub rooms: Vec<Room<T>>,
    pub events: Vec<Event<T>>,
    pub summaries: Vec<Event<T>>,
    pub create_content: Option<Event<T>>,
    pub account_data: Vec<T>,
    /// Events embedded past `MAX_EMBEDDING`, which only a forger makes. They are not looked at.
    pub too_deep: Vec<T>,
}

impl<T> Default for Findings<T> {
    fn default() -> Self {
        Self {
            rooms: Vec::new(),
            events: Vec::new(),
            summaries: Vec::new(),
            create_content: None,
            account_data: Vec::new(),
            too_deep: Vec::new(),
        }
    }
}

/// Findings that borrow nothing, and so can cross threads.
pub type Places = Findings<Place>;
/// Findings that can be read, since each refers into the reply.
pub type Found<'a> = Findings<Json<'a>>;

impl Places {
    /// Joins the places to the reply in which they were found.
    pub fn within(self, body: &[u8]) -> Found<'_> {
        let json = |place| Json::at(body, place);
        let event = |event: Event<Place>| Event {
            room: event.room,
            json: json(event.json),
            brought_by: event.brought_by.map(json),
            listed: event.listed,
        };
        Findings {
            rooms: self
                .rooms
                .into_iter()
                .map(|room| Room {
                    id: room.id,
                    section: room.section,
                    json: json(room.json),
                })
                .collect(),
            events: self.events.into_iter().map(event).collect(),
            summaries: self.summaries.into_iter().map(event).collect(),
            create_content: self.create_content.map(event),
            account_data: self.account_data.into_iter().map(json).collect(),
            too_deep: self.too_deep.into_iter().map(json).collect(),
        }
    }
}

/// `room` is the one that the request named, if any. `hits` come from `screen`.
pub fn walk(
    body: &[u8],
    shape: Shape,
    room: Option<&RoomId>,
    hits: &[usize],
) -> Result<Places, Malformed> {
    let mut walker = Walker {
        body,
        hits,
        found: Places::default(),
        pace: ThreadPace::default(),
    };
    let start = skip_space(body, 0);
    let scope = Scope {
        room: room.map(RoomId::as_str),
        listed: false,
        at_root: true,
    };
    walker.visit(
        shape.root(),
        &Head {
            key: &[],
            entry: start,
            start,
        },
        scope,
    )?;
    Ok(walker.found)
}

fn sender_of(membership: Json<'_>) -> Json<'_> {
    membership.get("sender").unwrap_or(membership)
}

struct Walker<'a> {
    body: &'a [u8],
    hits: &'a [usize],
    found: Places,
    pace: ThreadPace,
}

#[derive(Clone, Copy)]
struct Scope<'a> {
    room: Option<&'a str>,
    listed: bool,
    at_root: bool,
}

impl Walker<'_> {
    /// The first hit at or after this position, or else the end of the reply.
    fn next_hit(&self, position: usize) -> usize {
        let first = self.hits.partition_point(|&hit| hit < position);
        self.hits.get(first).copied().unwrap_or(self.body.len())
    }

    fn is_hit(&self, place: Place) -> bool {
        self.next_hit(place.entry) < place.end
    }

    /// The end of a list, if that comes before the next hit. Crossing a list in one go is much
    /// quicker than crossing it item by item.
    fn end_before_next_hit(&self, start: usize) -> Option<usize> {
        value_end(&self.body[..self.next_hit(start)], start).ok()
    }

    /// Crosses one value and returns its end.
    fn visit(&mut self, node: &Node, head: &Head, scope: Scope) -> Result<usize, Malformed> {
        match (node, self.body.get(head.start)) {
            (Node::Fields(_) | Node::Values(_) | Node::Rooms(..), Some(b'{')) => {
                self.container(node, head.start, scope)
            }
            (Node::Each(_), Some(b'[')) => match self.end_before_next_hit(head.start) {
                Some(end) => Ok(end),
                None => self.container(node, head.start, scope),
            },
            _ => {
                let place = head.ending_at(value_end(self.body, head.start)?);
                if self.is_hit(place) {
                    self.leaf(node, head, Json::at(self.body, place), scope)?;
                }
                Ok(place.end)
            }
        }
    }

    fn container(&mut self, node: &Node, start: usize, outer: Scope) -> Result<usize, Malformed> {
        let scope = Scope {
            room: outer.room,
            listed: matches!(node, Node::Each(_)),
            at_root: false,
        };
        let mut entries = Entries::open(self.body, start).ok_or(Malformed)?;
        while let Some(head) = entries.next(self.body)? {
            if outer.at_root && self.hits.last().is_none_or(|&last| last < head.entry) {
                break;
            }
            let end = match node {
                Node::Fields(fields) => {
                    match fields.iter().find(|(name, _)| spells(head.key, name)) {
                        Some((_, field)) => self.visit(field, &head, scope)?,
                        None => value_end(self.body, head.start)?,
                    }
                }
                Node::Rooms(section, inner) => {
                    self.room(*section, &unescape(head.key), inner, &head)?
                }
                Node::Each(inner) | Node::Values(inner) => self.visit(inner, &head, scope)?,
                _ => return Err(Malformed),
            };
            entries.resume(end);
        }
        Ok(entries.end())
    }

    fn room(
        &mut self,
        section: Section,
        id: &str,
        inner: &Node,
        head: &Head,
    ) -> Result<usize, Malformed> {
        let end = self.visit(
            inner,
            head,
            Scope {
                room: Some(id),
                listed: false,
                at_root: false,
            },
        )?;
        self.pace.after(end - head.start);
        let json = head.ending_at(end);
        if self.is_hit(json) {
            self.found
                .rooms
                .extend(RoomId::parse(id).map(|id| Room { id, section, json }));
        }
        Ok(end)
    }

    fn leaf(
        &mut self,
        node: &Node,
        head: &Head,
        json: Json,
        scope: Scope,
    ) -> Result<(), Malformed> {
        let parse = |id: &str| RoomId::parse(id).ok();
        let own_room = || parse(&json.text("room_id")?);
        let filed_under = || scope.room.map_or_else(own_room, parse);
        let plain = |room| Event {
            room,
            json: json.place(),
            brought_by: None,
            listed: scope.listed,
        };
        match node {
            Node::Event => self.event(json, plain(filed_under()), 0),
            Node::Stripped => {
                self.stripped(json, &filed_under(), json.items().last().map(sender_of), 0)
            }
            Node::InRoom(section, inner) => {
                let id = json
                    .text("room_id")
                    .or_else(|| json.get("result")?.text("room_id"));
                self.room(*section, &id.unwrap_or_default(), inner, head)?;
            }
            Node::Summary => {
                self.found.summaries.push(plain(own_room()));
                // Another server may have made this list, so it vouches for no room.
                if let Some(children) = json.get("children_state") {
                    self.stripped(children, &None, Some(json), 0);
                }
            }
            Node::CreateContent => {
                self.found.create_content = Some(plain(scope.room.and_then(parse)))
            }
            Node::AccountData => self.found.account_data.push(json.place()),
            Node::Fields(_) | Node::Each(_) | Node::Values(_) | Node::Rooms(..) => {}
        }
        Ok(())
    }

    fn stripped(
        &mut self,
        list: Json,
        room: &Option<OwnedRoomId>,
        brought_by: Option<Json>,
        depth: usize,
    ) {
        for json in list.items() {
            let event = Event {
                room: room.clone(),
                json: json.place(),
                brought_by: brought_by.map(Json::place),
                listed: false,
            };
            self.event(json, event, depth);
        }
    }

    fn event(&mut self, json: Json, event: Event<Place>, depth: usize) {
        if !json.is_object() || !self.is_hit(json.place()) {
            return;
        }
        if depth > MAX_EMBEDDING {
            return self.found.too_deep.push(json.place());
        }
        let (room, brought_by) = (event.room.clone(), event.brought_by);
        self.found.events.push(event);
        // The oldest event format repeats some of `unsigned` at the top level.
        for holder in [json.get("unsigned"), Some(json)].into_iter().flatten() {
            let [invite, knock, redaction, relations] = holder.pick([
                "invite_room_state",
                "knock_room_state",
                "redacted_because",
                "m.relations",
            ]);
            for list in [invite, knock].into_iter().flatten() {
                let bringer =
                    brought_by.map_or_else(|| sender_of(json), |place| Json::at(self.body, place));
                self.stripped(list, &room, Some(bringer), depth + 1);
            }
            let bundled = |path| relations.and_then(|relations| relations.path(path));
            for inner in [
                redaction,
                bundled(&["m.thread", "latest_event"]),
                bundled(&["m.replace"]),
            ]
            .into_iter()
            .flatten()
            {
                self.event(
                    inner,
                    Event {
                        room: room.clone(),
                        json: inner.place(),
                        brought_by,
                        listed: false,
                    },
                    depth + 1,
                );
            }
        }
    }
}
