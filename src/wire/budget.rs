//! Reads bodies into memory within two bounds: one for each body, and one for all together.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;

use super::{body::Body, describe::describe, pace::Pace};

/// A body up to this size is never refused for want of room, so that large ones cannot starve
/// ordinary traffic. The connection limit bounds these.
const ALWAYS_FITS: usize = 64 * 1024;

/// The bounds on bodies of one kind, and how much of the total is in use.
pub struct Budget {
    each: usize,
    total: usize,
    used: Arc<AtomicUsize>,
}

/// Why a body could not be read into memory.
#[derive(Debug, thiserror::Error)]
pub enum Overflow {
    #[error("it is larger than {0} bytes")]
    TooLarge(usize),
    #[error("too much is buffered already")]
    NoRoom,
    #[error("it has stopped arriving")]
    Stalled,
    #[error("it is damaged or cut short ({0})")]
    Broken(String),
}

/// Bytes that count against a budget until their last user drops them.
pub struct Buffer {
    bytes: Vec<u8>,
    charged: usize,
    used: Arc<AtomicUsize>,
}

impl Budget {
    /// `each` bounds one body in bytes, and `total` all of them together.
    pub fn new(each: usize, total: usize) -> Self {
        Self {
            each,
            total,
            used: Arc::default(),
        }
    }

    /// The bytes that count against the total now.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// An empty buffer whose bytes will count against this budget.
    pub fn buffer(&self) -> Buffer {
        Buffer {
            bytes: Vec::new(),
            charged: 0,
            used: self.used.clone(),
        }
    }

    /// Adds bytes to a buffer, unless that would pass a bound.
    pub fn append(&self, buffer: &mut Buffer, data: &[u8]) -> Result<(), Overflow> {
        let length = buffer.bytes.len() + data.len();
        if length > self.each {
            return Err(Overflow::TooLarge(self.each));
        }
        if length > ALWAYS_FITS {
            let more = length - std::mem::replace(&mut buffer.charged, length);
            if self.used.fetch_add(more, Relaxed) + more > self.total {
                return Err(Overflow::NoRoom);
            }
        }
        // Growing is copying, so a large body grows in few steps. Unwritten pages cost next to nothing.
        if length > ALWAYS_FITS.max(buffer.bytes.capacity()) {
            buffer
                .bytes
                .reserve_exact((8 * length).min(self.each) - buffer.bytes.len());
        }
        buffer.bytes.extend_from_slice(data);
        Ok(())
    }

    /// Reads a body whole, however long that takes.
    pub async fn collect(&self, body: Body) -> Result<Bytes, Overflow> {
        self.collect_unless_stalled(body, None).await
    }

    /// Reads a body whole, unless nothing comes for as long as `max_pause`.
    pub async fn collect_unless_stalled(
        &self,
        mut body: Body,
        max_pause: Option<Duration>,
    ) -> Result<Bytes, Overflow> {
        let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if announced > self.each {
            return Err(Overflow::TooLarge(self.each));
        }
        // Most bodies are small and come in one piece, which needs no copy.
        let first = next_data(&mut body, max_pause).await?.unwrap_or_default();
        let mut data = if body.is_end_stream() {
            None
        } else {
            next_data(&mut body, max_pause).await?
        };
        if data.is_none() && first.len() <= ALWAYS_FITS {
            return Ok(first);
        }
        let (mut buffer, mut pace) = (self.buffer(), Pace::default());
        self.append(&mut buffer, &first)?;
        drop(first);
        while let Some(bytes) = data {
            self.append(&mut buffer, &bytes)?;
            let length = bytes.len();
            drop(bytes);
            pace.after(length).await;
            data = next_data(&mut body, max_pause).await?;
        }
        Ok(Bytes::from_owner(buffer))
    }
}

async fn next_data(
    body: &mut Body,
    max_pause: Option<Duration>,
) -> Result<Option<Bytes>, Overflow> {
    match max_pause {
        Some(pause) => tokio::time::timeout(pause, wait_for_data(body))
            .await
            .unwrap_or(Err(Overflow::Stalled)),
        None => wait_for_data(body).await,
    }
}

async fn wait_for_data(body: &mut Body) -> Result<Option<Bytes>, Overflow> {
    while let Some(frame) = body.frame().await {
        if let Ok(data) = frame
            .map_err(|error| Overflow::Broken(describe(&error)))?
            .into_data()
        {
            return Ok(Some(data));
        }
    }
    Ok(None)
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.used.fetch_sub(self.charged, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn collect(budget: &Budget, pieces: Vec<Vec<u8>>) -> Result<Bytes, Overflow> {
        let body = Body::Pieces(pieces.into_iter().map(Bytes::from).collect());
        futures_util::FutureExt::now_or_never(budget.collect(body)).unwrap()
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn chunk_boundaries_change_nothing(pieces in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..40), 0..6)) {
            prop_assert_eq!(collect(&Budget::new(1000, 0), pieces.clone()).unwrap(), pieces.concat());
        }
    }

    #[test]
    fn room_comes_back_when_a_body_is_dropped_or_refused() {
        let budget = Budget::new(300_000, 300_000);
        let held = collect(&budget, vec![vec![0; 200_000]]).unwrap();
        assert!(matches!(
            collect(&budget, vec![vec![0; 200_000]]),
            Err(Overflow::NoRoom)
        ));
        assert!(matches!(
            collect(&budget, vec![vec![0; 300_001]]),
            Err(Overflow::TooLarge(_))
        ));
        assert_eq!(budget.used(), 200_000);
        drop(held);
        assert_eq!(budget.used(), 0);
    }
}
