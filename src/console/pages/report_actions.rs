//! The forms on a report's page.

use super::report::{address, find};
use crate::{
    accounts::{Accounts, Change, Restriction},
    console::{
        access::Person,
        text::Plural,
        visit::{Failure, Visit},
    },
    matrix::{Error, Result},
    notices::Notices,
    reports::{Closing, Decision, Delivery, Entry, Redactor, Reports},
    wire::Response,
};

/// `POST /report/close`.
pub async fn close(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    let decision = match visit.fields.get("decision") {
        "resolved" => Decision::Resolved,
        "dismissed" => Decision::Dismissed,
        _ => return Err(Error::invalid("Choose Resolve or Dismiss.")),
    };
    let closing = Closing {
        decision,
        message: visit.fields.text("message").map(str::to_owned),
        by: person.user.clone(),
    };
    let reports = visit.app.features.get::<Reports>();
    let mut chosen = vec![entry.clone()];
    if visit.fields.is_set("all") {
        // The page names the reports that it counted, so that none is closed which came later.
        for id in visit.fields.get("seen").split_whitespace() {
            // One that is missing must look like one that is kept from this person.
            let other = match reports.find(id).await {
                Err(error) if error.has_status(&[404]) => continue,
                outcome => outcome?,
            };
            if other.report.subject() == entry.report.subject() && person.may_read(&other.report) {
                chosen.push(other);
            }
        }
    }
    let count = reports.close_each(&chosen, &closing).await?.len();
    if count == 0 {
        let were = if chosen.len() == 1 {
            "This report is"
        } else {
            "These reports are"
        };
        return Err(Error::invalid(format!("{were} already closed.")));
    }
    let closed = count.of("report is", "reports are");
    Ok(visit.done("/", &format!("{closed} {}.", decision.name())))
}

/// `POST /report/reopen`.
pub async fn reopen(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    let reports = visit.app.features.get::<Reports>();
    let outcome = match reports.reopen(&entry, &person.user).await? {
        (_, true) => "The report is open again, and the reporter has been told.",
        (_, false) => "The report is open again. The reporter could not be told.",
    };
    Ok(visit.done(&address(&entry), outcome))
}

/// `POST /report/reply`.
pub async fn reply(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    let reports = visit.app.features.get::<Reports>();
    let message = visit.fields.get("message").trim();
    let delivery = reports
        .reply_once(&entry, message, &person.user, &visit.transaction())
        .await?;
    let outcome = match delivery {
        Delivery::Delivered => "Your message has been sent to the reporter.",
        _ => "Your message is in the report's room, but the reporter has left it.",
    };
    Ok(visit.done(&address(&entry), outcome))
}

/// `POST /report/redact`. Someone who is no admin has only the power that the room gives them.
pub async fn redact(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    let redactor = if person.is_admin() {
        Redactor::AnyLocalAccount
    } else {
        Redactor::OwnAccount
    };
    let reason = visit.fields.get("reason").trim();
    let reports = visit.app.features.get::<Reports>();
    let by = reports
        .redact(&entry, reason, &person.user, &person.credentials, redactor)
        .await?;
    let outcome = format!("It has been redacted, in the name of {by}.");
    Ok(visit.done(&address(&entry), &outcome))
}

fn accused(entry: &Entry) -> Result<&str> {
    let user = entry.report.accused();
    user.ok_or_else(|| Error::invalid("This report is not about a user."))
}

async fn send_notice(visit: &Visit, person: &Person, user: &str) -> Result<String> {
    let (message, key) = (visit.fields.get("message"), visit.fields.get("once"));
    let notices = visit.app.features.get::<Notices>();
    notices.warn(user, message.trim(), key, &person.user).await
}

/// `POST /report/warn`.
pub async fn warn(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    send_notice(visit, person, accused(&entry)?).await?;
    Ok(visit.done(&address(&entry), "The warning is on its way."))
}

/// Suspends or locks a user, or ends that, with the admin's own token.
pub async fn restrict(
    visit: &Visit,
    person: &Person,
    user: &str,
    restriction: Restriction,
    change: Change,
) -> Result<()> {
    let accounts = visit.app.features.get::<Accounts>();
    let notices = visit.app.features.get::<Notices>();
    let action = accounts.restrict(&person.credentials, user, restriction, change);
    notices.outside_appeal(user, action).await
}

/// `POST /report/suspend`.
pub async fn suspend(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    let (user, page) = (accused(&entry)?, address(&entry));
    if !visit.fields.is_set("on") {
        restrict(visit, person, user, Restriction::Suspended, Change::End).await?;
        return Ok(visit.done(&page, "The suspension has ended."));
    }
    restrict(visit, person, user, Restriction::Suspended, Change::Impose).await?;
    if visit.fields.text("message").is_none() {
        return Ok(visit.done(&page, "The user is suspended."));
    }
    if let Err(error) = send_notice(visit, person, user).await {
        let Failure { status, message } = error.into();
        let message = format!("The user is suspended, but the notice was not sent. {message}");
        return Err(Error::refused(status, "M_UNKNOWN", message));
    }
    Ok(visit.done(
        &page,
        "The user is suspended, and the notice is on its way.",
    ))
}

/// `POST /report/lock`.
pub async fn lock(visit: &Visit, person: &Person) -> Result<Response> {
    let entry = find(visit, person).await?;
    let (change, outcome) = if visit.fields.is_set("on") {
        (Change::Impose, "The account is locked.")
    } else {
        (Change::End, "The account is unlocked.")
    };
    restrict(visit, person, accused(&entry)?, Restriction::Locked, change).await?;
    Ok(visit.done(&address(&entry), outcome))
}
