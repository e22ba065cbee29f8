//! One rule of a policy list, read from its state event.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ruma_common::RoomAliasId;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::{json::Json, matrix::is_manageable_room_id};

/// The event types of rules, as patterns for a filter. The first is the specification's. Of events
/// with one kind and state key, only that with the earliest of these types counts, even if it is empty.
pub const TYPE_PATTERNS: [&str; 3] = [
    "m.policy.rule.*",
    "m.room.rule.*",
    "org.matrix.mjolnir.rule.*",
];
/// The specification's limit on an ID.
pub const MAX_ENTITY_BYTES: usize = 255;
/// The characters that make an entity a glob.
pub const WILDCARDS: [char; 2] = ['*', '?'];
const MAX_REASON_CHARACTERS: usize = 200;

/// A SHA-256 hash.
pub type Hash = [u8; 32];

/// What a rule is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    User,
    Server,
    Room,
}

impl Kind {
    /// The kind of rule that an event of this type holds, if it holds one.
    pub fn of_event_type(event_type: &str) -> Option<Self> {
        let mut prefixes = TYPE_PATTERNS.iter().map(|it| it.trim_end_matches('*'));
        match prefixes.find_map(|prefix| event_type.strip_prefix(prefix))? {
            "user" => Some(Self::User),
            "server" => Some(Self::Server),
            "room" => Some(Self::Room),
            _ => None,
        }
    }

    /// The event types that hold such rules, in the order of `TYPE_PATTERNS`.
    pub fn event_types(self) -> [String; 3] {
        TYPE_PATTERNS.map(|pattern| pattern.replace('*', self.name()))
    }

    /// The kind as commands show it.
    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Server => "server",
            Self::Room => "room",
        }
    }

    /// The form in which entities and IDs are compared. Case matters only in rooms' IDs and aliases.
    pub fn fold(self, text: &str) -> String {
        match self {
            Self::Room => text.to_owned(),
            Self::User | Self::Server => text.to_ascii_lowercase(),
        }
    }

    /// Whether an entity could match any ID of this kind.
    fn accepts(self, entity: &str) -> bool {
        if entity.len() > MAX_ENTITY_BYTES || entity.contains(char::is_control) {
            return false;
        }
        let is_glob = entity.contains(WILDCARDS);
        match self {
            Self::User if is_glob => entity.starts_with(['@', '*', '?']),
            Self::User => entity.starts_with('@') && entity.contains(':'),
            Self::Server => !entity.contains(['@', '!', '#', '/', ' ']),
            Self::Room if is_glob => entity.starts_with(['!', '#', '*', '?']),
            Self::Room => is_manageable_room_id(entity) || RoomAliasId::parse(entity).is_ok(),
        }
    }
}

/// What a rule asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Recommendation {
    Ban,
    /// MSC4204's. It is treated as a ban.
    Takedown,
    /// Anything else. Unless the rule is an unban, it is kept only to be counted.
    Other,
    /// The rule cannot be understood, and is kept only to be counted.
    Malformed,
}

/// A rule as it is stored. A ban or a takedown has either an entity or a hash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub kind: Kind,
    /// By this a redaction is traced to the rule.
    pub event_id: String,
    pub recommendation: Recommendation,
    /// An ID or a glob.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entity: Option<String>,
    /// MSC4205's hash of an ID, in base64 without padding.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sha256: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Whom it spares, if it is Meowlnir's unban. This is apart from `entity`, which a replica that
    /// knows no unbans would take for a ban.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unban: Option<Box<Target>>,
    /// When it ends by itself, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<i64>,
}

/// Whom a rule is about: an entity or a hash, as in `Rule`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Target {
    entity: Option<String>,
    sha256: Option<String>,
}

impl Target {
    /// It is `None` if it cannot be understood.
    fn parse(kind: Kind, entity: Option<Json>, hash: Option<Json>) -> Option<Self> {
        let mut target = Self::default();
        // Beside an entity a hash is ignored: the list's readers see the entity, and not what it hides.
        if let Some(entity) = entity {
            let entity = entity.as_str().filter(|entity| kind.accepts(entity))?;
            target.entity = Some(entity.into_owned());
        } else {
            let hash = decode_hash(&hash?.as_str()?)?;
            target.sha256 = Some(STANDARD_NO_PAD.encode(hash));
        }
        Some(target)
    }
}

/// Whether a member of a rule's content says anything. Bots end a rule by leaving out its members,
/// or by making them empty.
fn is_filled(value: &Json) -> bool {
    !matches!(value.bytes(), b"null" | b"\"\"" | b"{}")
}

/// MSC3908's expiry, under any name that it has had. Zero, or anything but a number, means never.
fn expiry_in(content: Json) -> Option<i64> {
    let keys = [
        "expiry",
        "support.feline.policy.expiry.rev.2",
        "support.feline.policy.expiry",
    ];
    let mut times = content
        .pick(keys)
        .into_iter()
        .filter_map(|value| value?.decode::<i64>());
    let time = times.find(|time| *time != 0)?;
    // The first draft counted seconds. As milliseconds, such a number would be a time before 1974.
    Some(if (0..100_000_000_000).contains(&time) {
        time * 1000
    } else {
        time
    })
}

/// Reads base64 in either alphabet, with or without padding.
fn decode_hash(text: &str) -> Option<Hash> {
    let standard = text
        .trim_end_matches('=')
        .replace('-', "+")
        .replace('_', "/");
    STANDARD_NO_PAD.decode(standard).ok()?.try_into().ok()
}

impl Rule {
    /// Reads the content of a rule's event. It is `None` if the rule has been emptied or redacted.
    pub fn parse(kind: Kind, event_id: &str, content: Json) -> Option<Self> {
        let keys = [
            "entity",
            "hashes",
            "org.matrix.msc4205.hashes",
            "recommendation",
            "reason",
        ];
        let [entity, hashes, unstable_hashes, recommendation, reason] =
            content.pick(keys).map(|value| value.filter(is_filled));
        let hash = [hashes, unstable_hashes]
            .into_iter()
            .find_map(|hashes| hashes?.get("sha256").filter(is_filled));
        if entity.is_none() && hash.is_none() && recommendation.is_none() {
            return None;
        }

        let mut rule = Self {
            kind,
            event_id: event_id.to_owned(),
            recommendation: Recommendation::Malformed,
            entity: None,
            sha256: None,
            reason: None,
            unban: None,
            expires_at: expiry_in(content),
        };
        let recommendation = match recommendation.and_then(Json::as_str).as_deref() {
            Some("m.ban" | "org.matrix.mjolnir.ban") => Recommendation::Ban,
            Some("m.takedown" | "org.matrix.msc4204.takedown") => Recommendation::Takedown,
            Some("fi.mau.meowlnir.unban") => {
                if let Some(target) = Target::parse(kind, entity, hash) {
                    rule.recommendation = Recommendation::Other;
                    rule.unban = Some(Box::new(target));
                }
                return Some(rule);
            }
            Some(_) => {
                rule.recommendation = Recommendation::Other;
                return Some(rule);
            }
            None => return Some(rule),
        };
        if let Some(target) = Target::parse(kind, entity, hash) {
            (rule.entity, rule.sha256) = (target.entity, target.sha256);
            rule.recommendation = recommendation;
            let reason = reason.and_then(Json::as_str);
            rule.reason = reason.map(|text| text.chars().take(MAX_REASON_CHARACTERS).collect());
        }
        Some(rule)
    }

    /// If it is an unban, a copy that names whom it spares as a ban would, so that it can be indexed.
    pub fn as_unban(&self) -> Option<Self> {
        let Target { entity, sha256 } = self.unban.as_deref()?.clone();
        Some(Self {
            entity,
            sha256,
            ..self.clone()
        })
    }

    /// Whether it has yet to expire.
    pub fn holds_at(&self, now: i64) -> bool {
        self.expires_at.is_none_or(|at| now < at)
    }

    /// Whether its entity is a glob.
    pub fn is_glob(&self) -> bool {
        self.entity.is_some() && self.literal().is_none()
    }

    /// Whether it could match an ID that ends with this folded text. A hash could match any.
    pub fn may_match_ending(&self, ending: &str) -> bool {
        let Some(entity) = &self.entity else {
            return true;
        };
        let fixed_end = entity.rsplit(WILDCARDS).next().unwrap_or_default();
        let fixed_end = self.kind.fold(fixed_end);
        fixed_end.ends_with(ending) || ending.ends_with(&fixed_end)
    }

    /// The hash that it has in place of an entity.
    pub fn hash(&self) -> Option<Hash> {
        decode_hash(self.sha256.as_ref()?)
    }

    /// Its entity, if that is one ID or alias and not a glob.
    pub fn literal(&self) -> Option<&str> {
        let entity = self.entity.as_deref()?;
        (!entity.contains(WILDCARDS)).then_some(entity)
    }

    /// Its glob, if its entity is one.
    pub fn pattern(&self) -> Option<WildMatch> {
        let glob = self.entity.as_ref().filter(|_| self.is_glob())?;
        Some(WildMatch::new(&self.kind.fold(glob)))
    }

    /// As `label`, and the same for all spellings of one entity.
    pub fn key(&self) -> String {
        match &self.entity {
            Some(entity) => self.kind.fold(entity),
            None => self.label(),
        }
    }

    /// Its entity or its hash, to be shown.
    pub fn label(&self) -> String {
        match &self.entity {
            Some(entity) => entity.clone(),
            None => format!("sha256:{}", self.sha256.as_deref().unwrap_or_default()),
        }
    }
}

#[cfg(test)]
impl Rule {
    /// A ban on this entity.
    pub fn example(kind: Kind, entity: &str) -> std::sync::Arc<Self> {
        std::sync::Arc::new(Self {
            kind,
            event_id: String::new(),
            recommendation: Recommendation::Ban,
            entity: Some(entity.to_owned()),
            sha256: None,
            reason: None,
            unban: None,
            expires_at: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Recommendation::*, *};

    #[test]
    fn a_stored_unban_is_read_and_names_nobody_to_ban() {
        let stored = r#"{"kind":"user","event_id":"$e","recommendation":"other","unban":{"entity":"@a:x","sha256":null}}"#;
        let rule: Rule = serde_json::from_str(stored).unwrap();
        assert_eq!(rule.as_unban().unwrap().literal(), Some("@a:x"));
        assert!(rule.entity.is_none() && rule.hash().is_none());
        assert_eq!(serde_json::to_string(&rule).unwrap(), stored);
    }

    #[test]
    fn what_lists_hold_is_read_ended_or_counted() {
        let hash = "VPqwbUV7mMMkOVto3kPwsNXXiALMs7VCKWh3OeqqjGs";
        let hashed = |hash: &str| json!({ "entity": "", "hashes": { "sha256": hash }, "recommendation": "m.takedown" });
        let ban = |entity| json!({ "entity": entity, "recommendation": "m.ban", "reason": 5 });
        for (content, expected) in [
            (json!({}), None),
            (json!({ "entity": "", "recommendation": "" }), None),
            (ban(json!("@a:x")), Some(Ban)),
            (ban(json!("*bot*")), Some(Ban)),
            (hashed(hash), Some(Takedown)),
            (hashed(&format!("{hash}=")), Some(Takedown)),
            (hashed("abc"), Some(Malformed)),
            (ban(json!("a:x")), Some(Malformed)),
            (ban(json!(["@a:x"])), Some(Malformed)),
            (ban(json!(null)), Some(Malformed)),
            (
                ban(json!(format!("@{}:x", "a".repeat(255)))),
                Some(Malformed),
            ),
            (json!({ "entity": "@a:x" }), Some(Malformed)),
            (
                json!({ "entity": "@a:x", "recommendation": "fi.mau.meowlnir.unban" }),
                Some(Other),
            ),
            (
                json!({ "entity": "a:x", "recommendation": "fi.mau.meowlnir.unban" }),
                Some(Malformed),
            ),
        ] {
            let text = content.to_string();
            let rule = Rule::parse(Kind::User, "$e", Json::parse(text.as_bytes()).unwrap());
            assert_eq!(rule.map(|rule| rule.recommendation), expected, "{text}");
        }
    }
}
