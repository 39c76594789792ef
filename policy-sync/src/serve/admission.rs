//! Bounds how many large polls and answers are under way, and so the memory and the time that they take.
//! Small ones, such as a revocation's, never wait here.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use toolgate_service::locked;

use crate::delivery::fleet::Tenant;

/// How many slots each queue has. A transfer takes one for each mebibyte.
const SLOTS: u32 = 16;
/// How many transfers a token that is held to namespaces may have under way in each queue.
const TRANSFERS_OF_A_TENANT: usize = 2;
/// It is well within the time for which a filter waits.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Transfer {
    /// A filter sends a large poll.
    Poll,
    /// An answer for a filter that has a policy.
    Update,
    /// The first page for a filter that has none.
    FirstPage,
    NextPage,
}

/// A tenant's name, and what it asks for.
type TenantQueue = (Arc<str>, Transfer);

/// Tokens that are held to namespaces have queues of their own, so that they cannot hold up a shared gateway.
#[derive(Default)]
pub struct Admission {
    for_everything: Queues,
    for_tenants: Queues,
    tenants: Mutex<HashMap<TenantQueue, Weak<Semaphore>>>,
}

struct Queues {
    polls: Arc<Semaphore>,
    updates: Arc<Semaphore>,
    pages: Arc<Semaphore>,
    /// Only one first page at a time may queue, so that the filters that have begun to load finish first.
    first_pages: Semaphore,
}

impl Default for Queues {
    fn default() -> Self {
        let queue = || Arc::new(Semaphore::new(SLOTS as usize));
        Self { polls: queue(), updates: queue(), pages: queue(), first_pages: Semaphore::new(1) }
    }
}

/// The right to one transfer, until it is dropped.
pub struct Slot {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Admission {
    /// `None` if no slot came free in time.
    pub async fn admit(&self, tenant: &Tenant, transfer: Transfer, bytes: usize) -> Option<Slot> {
        let queues = if tenant.is_some() { &self.for_tenants } else { &self.for_everything };
        let wait = async {
            let own = match tenant {
                Some(tenant) => self.allowance(tenant, transfer).acquire_owned().await.ok(),
                None => None,
            };
            let (queue, _turn) = match transfer {
                Transfer::Poll => (&queues.polls, None),
                Transfer::Update => (&queues.updates, None),
                Transfer::FirstPage => (&queues.pages, queues.first_pages.acquire().await.ok()),
                Transfer::NextPage => (&queues.pages, None),
            };
            // No transfer takes more than a quarter of the slots, so that no one tenant can take them all.
            let slots = bytes.div_ceil(1 << 20).min(SLOTS as usize / 4) as u32;
            Slot { _permits: [own, queue.clone().acquire_many_owned(slots).await.ok()] }
        };
        timeout(LONGEST_WAIT, wait).await.ok()
    }

    fn allowance(&self, tenant: &Arc<str>, transfer: Transfer) -> Arc<Semaphore> {
        let transfer = if transfer == Transfer::FirstPage { Transfer::NextPage } else { transfer };
        let mut all = locked(&self.tenants);
        if all.len() == all.capacity() {
            all.retain(|_, allowance| allowance.strong_count() > 0);
        }
        let kept = all.entry((tenant.clone(), transfer)).or_default();
        let allowance = kept.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(TRANSFERS_OF_A_TENANT)));
        *kept = Arc::downgrade(&allowance);
        allowance
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    /// Takes every slot that is free now.
    fn take_all(admission: &Admission, tenant: Option<&str>, transfer: Transfer, bytes: usize) -> Vec<Slot> {
        let tenant = tenant.map(Arc::from);
        let take = || tokio::task::unconstrained(admission.admit(&tenant, transfer, bytes)).now_or_never()?;
        std::iter::from_fn(take).collect()
    }

    #[tokio::test]
    async fn filters_that_load_do_not_hold_up_updates_nor_does_one_tenant_hold_up_another() {
        let admission = Admission::default();
        let taken = [
            take_all(&admission, None, Transfer::NextPage, 500_000),
            take_all(&admission, None, Transfer::FirstPage, 500_000),
            take_all(&admission, None, Transfer::Update, 500_000),
            take_all(&admission, Some("greedy"), Transfer::Update, 24 << 20),
            take_all(&admission, Some("other"), Transfer::Update, 500_000),
        ];
        assert_eq!(taken.each_ref().map(Vec::len), [16, 0, 16, 2, 2]);
        drop(taken);
        assert_eq!(take_all(&admission, None, Transfer::FirstPage, 500_000).len(), 16);
    }
}
