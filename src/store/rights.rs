//! What PostgreSQL would refuse the store's role, and the statement that allows it.

use super::{
    Store,
    database::{Argument::Number, Database},
    lists, schema,
};
use crate::matrix::{Error, Result};

impl Store {
    /// Fails, with the fix, if the store's role lacks a right that the server needs. This writes nothing.
    pub async fn check_rights(&self) -> Result<()> {
        match first_lacking(&self.database).await? {
            Some(lack) => Err(Error::Store(lack)),
            None => Ok(()),
        }
    }

    /// Adds the right that is lacking, if one is, to the error of a store that did not open.
    pub(super) async fn explain(&self, error: Error) -> Error {
        match (error, first_lacking(&self.database).await) {
            (Error::Store(cause), Ok(Some(lack))) => Error::Store(format!("{cause}; {lack}")),
            (error, _) => error,
        }
    }
}

async fn first_lacking(database: &Database) -> Result<Option<String>> {
    if !database.is_postgres() {
        return Ok(None);
    }
    // The store's format can be read only by a role that may use its tables.
    let mut lack = ask(database, false).await?;
    if lack.is_none() && !is_complete(database).await? {
        lack = ask(database, true).await?;
    }
    Ok(lack)
}

async fn is_complete(database: &Database) -> Result<bool> {
    Ok(lists::are_built(database).await? && schema::is_current(database).await?)
}

async fn ask(database: &Database, must_build: bool) -> Result<Option<String>> {
    let rows: Vec<(Option<String>,)> = database
        .fetch(include_str!("rights.sql"), &[Number(must_build.into())])
        .await?;
    Ok(rows.into_iter().find_map(|(lack,)| lack))
}
