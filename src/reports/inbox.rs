//! Reports in pages, newest first. These come from the store's lists alone, so that their cost does
//! not grow with the number of reports. The caller decides who may ask.

use super::{Entry, Report, Reports};
use crate::{
    matrix::Result,
    store::{Count, Cursor, List, Page},
};

/// How many pages of a subject's reports are searched for one that is not hidden.
const MAX_PAGES_FOR_GROUP: usize = 10;

/// The open reports about one subject.
pub struct Group {
    pub subject: String,
    /// How many there are.
    pub open: usize,
    /// When the first of them was made.
    pub oldest_at: i64,
    pub newest: Entry,
}

/// Which reports a page shows.
#[derive(Default)]
pub struct Filter<'a> {
    /// Only those whose `Report::subject` this is.
    pub about: Option<&'a str>,
    /// Together with `about`, this gives the reports of one `Group`.
    pub only_open: bool,
    /// A moderator must not learn who has reported them, so reports against them can be left out.
    pub hide_about: Option<&'a str>,
}

impl Reports {
    /// The subjects that have open reports, by their newest, and how many there are. Reports by
    /// shadow-banned users are left out, as are those against `hide_about`.
    pub async fn inbox(
        &self,
        hide_about: Option<&str>,
        after: Option<&Cursor>,
    ) -> Result<(Page<Group>, Count)> {
        let (store, except) = (&self.context.store, hide_about.unwrap_or_default());
        let (page, count) = tokio::try_join!(
            store.overviews::<Report>(List::Inbox, except, after),
            store.count_overviews(List::Inbox, except)
        )?;
        let mut groups = page.map(|overview| Group {
            subject: overview.newest.subject().to_owned(),
            open: overview.size,
            oldest_at: overview.oldest_at,
            newest: Entry {
                id: overview.newest_key,
                report: overview.newest,
            },
        });
        let listed = groups.items.len();
        for group in std::mem::take(&mut groups.items) {
            if group.newest.report.is_against(except) {
                groups
                    .items
                    .extend(self.group_without(&group.subject, except).await?);
            } else {
                groups.items.push(group);
            }
        }
        let count = count.without(listed - groups.items.len());
        Ok((groups, count))
    }

    /// A subject's newest open reports without those against a user, if any are left. Otherwise one
    /// such report would hide all the others.
    async fn group_without(&self, subject: &str, user: &str) -> Result<Option<Group>> {
        let filter = Filter {
            about: Some(subject),
            only_open: true,
            hide_about: Some(user),
        };
        let (mut entries, mut after) = (Vec::new(), None);
        for _ in 0..MAX_PAGES_FOR_GROUP {
            let page = self.page(&filter, after.as_ref()).await?;
            (entries, after) = (page.items, page.next);
            if !entries.is_empty() || after.is_none() {
                break;
            }
        }
        let Some(oldest) = entries.last() else {
            return Ok(None);
        };
        Ok(Some(Group {
            subject: subject.to_owned(),
            open: entries.len(),
            oldest_at: oldest.report.created_at,
            newest: entries.swap_remove(0),
        }))
    }

    /// One page of reports. It is shorter where some are hidden.
    pub async fn page(&self, filter: &Filter<'_>, after: Option<&Cursor>) -> Result<Page<Entry>> {
        let about = filter.about.unwrap_or_default();
        if filter.hide_about == Some(about) {
            // Even a link to a next page would tell how many there are.
            return Ok(Page {
                items: Vec::new(),
                next: None,
            });
        }
        let list = match about {
            _ if !filter.only_open => List::Reports,
            "" => List::OpenReports,
            _ => List::Inbox,
        };
        let page = self.context.store.list_page(list, about, after).await?;
        let mut page = page.map(|(id, report)| Entry { id, report });
        page.items.retain(|entry| {
            !filter
                .hide_about
                .is_some_and(|it| entry.report.is_against(it))
        });
        Ok(page)
    }
}
