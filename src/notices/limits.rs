//! The limits on what recipients may send into a notice room, which protect the staff who read it.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use ruma_common::RoomId;
use serde_json::Value;

use super::{Notices, leave::can_change_rule};
use crate::{
    homeserver::Call,
    matrix::{Error, Result},
};

const WINDOW: Duration = Duration::from_secs(60);

/// When each recipient sent into each notice room in the last minute.
pub struct MessageRate(moka::sync::Cache<String, Arc<Mutex<VecDeque<Instant>>>>);

impl Default for MessageRate {
    fn default() -> Self {
        Self(
            moka::sync::Cache::builder()
                .max_capacity(100_000)
                .time_to_idle(WINDOW)
                .build(),
        )
    }
}

impl MessageRate {
    /// Counts a send, or says how long it has to wait.
    fn take(&self, key: String, limit: usize, now: Instant) -> Result<(), Duration> {
        let sent = self.0.get_with(key, Arc::default);
        let mut sent = sent.lock();
        sent.retain(|time| now - *time < WINDOW);
        match sent.front() {
            Some(oldest) if sent.len() >= limit => Err(WINDOW - (now - *oldest)),
            _ => {
                sent.push_back(now);
                Ok(())
            }
        }
    }
}

fn refers_to_media(value: &Value) -> bool {
    match value {
        Value::String(text) => text.to_ascii_lowercase().contains("mxc://"),
        Value::Array(items) => items.iter().any(refers_to_media),
        Value::Object(members) => members
            .iter()
            .any(|(key, value)| key.starts_with("mxc://") || refers_to_media(value)),
        _ => false,
    }
}

fn is_media(kind: &str, content: &Value) -> bool {
    let is_attachment = |content: &Value| {
        matches!(
            content["msgtype"].as_str(),
            Some("m.image" | "m.video" | "m.audio" | "m.file")
        )
    };
    // An inline image's address can be hidden in HTML entities.
    let has_image = |content: &Value| {
        content["formatted_body"]
            .as_str()
            .is_some_and(|html| html.to_ascii_lowercase().contains("<im"))
    };
    kind == "m.sticker"
        || refers_to_media(content)
        || [content, &content["m.new_content"]]
            .into_iter()
            .any(|it| is_attachment(it) || has_image(it))
}

impl Notices {
    /// Guards an event sent into a known notice room. Those who run the room are not held back.
    pub async fn guard_send(&self, room: &RoomId, kind: &str, call: &mut Call) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let sender = homeserver.identify(&call.credentials().await?).await?;
        if can_change_rule(&*self.cached_power(room).await?, sender.user()) {
            return Ok(());
        }
        let settings = self.settings();
        if settings.refuse_media && is_media(kind, &call.object().await?.into()) {
            self.count_decision("media_refused");
            return Err(Error::forbidden("Only text can be sent in this room."));
        }
        self.rate
            .take(
                format!("{room} {}", sender.user()),
                settings.messages_per_minute,
                Instant::now(),
            )
            .map_err(|wait| {
                self.count_decision("rate_limited");
                Error::rate_limited("Too many messages in this room.", wait)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_limit_frees_a_place_a_minute_after_each_send() {
        let (rate, start) = (MessageRate::default(), Instant::now());
        let at = |seconds| rate.take("key".into(), 2, start + Duration::from_secs(seconds));
        assert_eq!(
            [at(0), at(10), at(20), at(60), at(61)],
            [
                Ok(()),
                Ok(()),
                Err(Duration::from_secs(40)),
                Ok(()),
                Err(Duration::from_secs(9))
            ]
        );
    }
}
