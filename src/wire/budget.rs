//! Reads bodies into memory within three bounds: for each body, for each client, and for all together.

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
use parking_lot::Mutex;

use super::{
    body::Body,
    describe::describe,
    pace::{Pace, STRETCH},
    shares::{Client, Shares, Shortage},
};

/// A body up to this size is never refused for want of room, so that large ones cannot starve
/// ordinary traffic. The connection limit bounds these.
const ALWAYS_FITS: usize = 64 * 1024;

/// A large body's buffer grows by this factor. Growing is copying, and unwritten pages cost next to
/// nothing, so the steps are few.
const GROWTH: usize = 16;

/// The bounds on bodies of one kind, and how much of the total is in use. Its clones count as one
/// request.
#[derive(Clone)]
pub struct Budget(Arc<Account>);

/// What one request holds of a budget.
struct Account {
    each: usize,
    total: usize,
    shares: Arc<Mutex<Shares>>,
    client: Client,
    held: AtomicUsize,
}

/// Why a body could not be read into memory.
#[derive(Debug, thiserror::Error)]
pub enum Overflow {
    #[error("it is larger than {0} bytes")]
    TooLarge(usize),
    #[error("too much is buffered already")]
    NoRoom,
    #[error("too much is buffered for its client already")]
    OverShare,
    #[error("it has stopped arriving")]
    Stalled,
    #[error("it is damaged or cut short ({0})")]
    Broken(String),
}

/// Bytes that count against a budget until their last user drops them.
pub struct Buffer {
    bytes: Vec<u8>,
    charged: usize,
    budget: Budget,
}

impl Budget {
    /// `each` bounds one body in bytes, and `total` all of them together.
    pub fn new(each: usize, total: usize) -> Self {
        Self(Arc::new(Account {
            each,
            total,
            shares: Arc::default(),
            client: Client::default(),
            held: AtomicUsize::new(0),
        }))
    }

    /// The same budget, for the bodies of one request. They also count against its client's share.
    pub fn for_request_of(&self, client: Client) -> Self {
        Self(Arc::new(Account {
            shares: self.0.shares.clone(),
            client,
            held: AtomicUsize::new(0),
            ..*self.0
        }))
    }

    /// The bytes that count against the total now.
    pub fn used(&self) -> usize {
        self.0.shares.lock().used()
    }

    /// An empty buffer whose bytes will count against this budget.
    pub fn buffer(&self) -> Buffer {
        Buffer {
            bytes: Vec::new(),
            charged: 0,
            budget: self.clone(),
        }
    }

    fn charge(&self, more: usize) -> Result<(), Overflow> {
        let account = &*self.0;
        let mut shares = account.shares.lock();
        let held = account.held.load(Relaxed);
        match shares.take(account.client, held, more, account.total) {
            Ok(()) => account.held.store(held + more, Relaxed),
            Err(Shortage::Total) => return Err(Overflow::NoRoom),
            Err(Shortage::Share) => return Err(Overflow::OverShare),
        }
        Ok(())
    }

    fn refund(&self, bytes: usize) {
        let mut shares = self.0.shares.lock();
        shares.give_back(self.0.client, bytes);
        self.0.held.fetch_sub(bytes, Relaxed);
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
        if announced > self.0.each {
            return Err(Overflow::TooLarge(self.0.each));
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
        buffer.append(&first)?;
        drop(first);
        while let Some(bytes) = data {
            let length = bytes.len();
            if buffer.bytes.len() > STRETCH {
                buffer.grow_in_stretches(length).await;
            }
            buffer.append(&bytes)?;
            drop(bytes);
            pace.after(length).await;
            data = next_data(&mut body, max_pause).await?;
        }
        Ok(Bytes::from_owner(buffer))
    }
}

impl Buffer {
    /// Adds bytes, unless that would pass a bound.
    pub fn append(&mut self, data: &[u8]) -> Result<(), Overflow> {
        let length = self.bytes.len() + data.len();
        if length > self.budget.0.each {
            return Err(Overflow::TooLarge(self.budget.0.each));
        }
        if length > ALWAYS_FITS {
            self.budget.charge(length - self.charged)?;
            self.charged = length;
            if let Some(capacity) = self.capacity_for(length) {
                self.bytes.reserve_exact(capacity - self.bytes.len());
            }
        }
        self.bytes.extend_from_slice(data);
        Ok(())
    }

    /// The capacity to grow to, if this length does not fit. The sizes are few, so that the
    /// allocator can give the same memory to the next body.
    fn capacity_for(&self, length: usize) -> Option<usize> {
        let mut capacity = ALWAYS_FITS;
        while capacity < length {
            capacity = capacity.saturating_mul(GROWTH);
        }
        let capacity = capacity.min(self.budget.0.each);
        (length > self.bytes.capacity() && capacity >= length).then_some(capacity)
    }

    /// Makes room for `more` bytes, and lets other requests run while the old ones are copied.
    async fn grow_in_stretches(&mut self, more: usize) {
        let Some(capacity) = self.capacity_for(self.bytes.len() + more) else {
            return;
        };
        let (mut larger, mut pace) = (Vec::with_capacity(capacity), Pace::default());
        for stretch in self.bytes.chunks(STRETCH) {
            larger.extend_from_slice(stretch);
            pace.after(stretch.len()).await;
        }
        self.bytes = larger;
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
        if self.charged > 0 {
            self.budget.refund(self.charged);
        }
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
