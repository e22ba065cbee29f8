//! Bounds the lookups that are made for a request before Synapse has accepted it.
//!
//! Such a lookup takes a *ticket* from an *allowance*, and the ticket is given back if Synapse
//! accepts the request. So only refused requests use an allowance up. Without a ticket, the lookup
//! waits for Synapse's answer. Each token that Synapse has named has an allowance of its own. All
//! other callers share one, and so do other servers, whose signatures the sidecar does not check.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{Call, Credentials, Homeserver};
use crate::matrix::Result;

const TICKETS: u32 = 10;
/// A ticket that is not given back is replaced after this time, one after another.
const REFILL: Duration = Duration::from_secs(2);

/// Ten tickets. It holds the instant at which all will be back.
#[derive(Clone, Debug, Default)]
pub struct Allowance(Arc<Mutex<Option<Instant>>>);

/// Leave for one lookup, or for the few that go together. It is spent unless it is given back.
pub struct Ticket(Allowance);

impl Allowance {
    /// A ticket, unless they are used up.
    pub fn take(&self) -> Option<Ticket> {
        self.take_at(Instant::now())
    }

    fn take_at(&self, now: Instant) -> Option<Ticket> {
        let mut full_at = self.0.lock();
        let later = full_at.unwrap_or(now).max(now) + REFILL;
        if later > now + REFILL * TICKETS {
            return None;
        }
        *full_at = Some(later);
        Some(Ticket(self.clone()))
    }
}

impl Ticket {
    /// Makes the ticket free again.
    pub fn give_back(self) {
        let mut full_at = self.0.0.lock();
        *full_at = full_at.and_then(|at| at.checked_sub(REFILL));
    }
}

impl Homeserver {
    /// The allowance that a request with these credentials draws on.
    pub async fn allowance_of(&self, credentials: &Credentials) -> Allowance {
        match self.identify_if_known(credentials).await {
            Some(caller) => caller.allowance.clone(),
            None => self.strangers.clone(),
        }
    }

    /// Whether a lookup may be made now for a request that has yet to be forwarded.
    pub async fn may_look_ahead(&self, call: &mut Call) -> bool {
        let credentials = Credentials::of(call.headers(), call.uri(), &[]).unwrap_or_default();
        let Some(ticket) = self.allowance_of(&credentials).await.take() else {
            return false;
        };
        call.once_accepted(|| ticket.give_back());
        true
    }

    /// Goes before a guard's lookups, which cannot wait for the answer, on a route that needs a
    /// token. Without a ticket the token is checked first, and its refusal is the answer.
    pub async fn require_ticket_or_token(&self, call: &mut Call) -> Result<()> {
        if !self.may_look_ahead(call).await {
            self.authenticate(&call.credentials().await?).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tickets_that_are_not_given_back_use_it_up_and_they_return_slowly() {
        let (allowance, start) = (Allowance::default(), Instant::now());
        let spend = |now| (0..100).filter_map(|_| allowance.take_at(now)).count();
        for _ in 0..100 {
            allowance.take_at(start).unwrap().give_back();
        }
        assert_eq!(spend(start), 10);
        assert_eq!(spend(start + REFILL * 3), 3);
        assert_eq!(spend(start + REFILL * 1000), 10);
    }
}
