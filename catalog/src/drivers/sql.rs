//! The small SQL interface that operations are written in, and that each driver implements.

use std::borrow::Cow;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::log::LogState;
use super::sums::Sums;
use crate::time::belief::Time;
use crate::{BlockId, Error, Result, Timestamp};

/// The tables that many operations read and few change.
pub(crate) const STEADY_TABLES: [&str; 5] = ["buckets", "leases", "meta", "nodes", "targets"];

/// A connection inside a transaction. Parameters are written `?1`, `?2` and so on.
pub(crate) trait Sql {
    /// Returns the number of rows changed.
    fn execute(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<u64>;
    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>>;
    /// As `execute`, but it may be put off until an answer is needed. If it fails then, so does the transaction.
    fn send(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<()> {
        self.execute(statement, parameters).map(drop)
    }
    /// As `send`, for a change to the rows of one subject alone. The answers to questions about others still hold.
    fn send_about(&mut self, _: &Subject<'_>, statement: &str, parameters: &[Value<'_>]) -> Result<()> {
        self.send(statement, parameters)
    }
    /// As `query`, on [`STEADY_TABLES`] alone. The answer may be kept for the operations that share the transaction.
    fn query_steady(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>> {
        self.query(statement, parameters)
    }
    /// Runs a migration, in the dialect that `migrations/001.sql` describes.
    fn script(&mut self, statements: &str) -> Result<()>;
    /// A number above all that were given out before.
    fn next_id(&mut self, now: Timestamp) -> Result<i64>;
    /// Differs between connections that write at the same time.
    fn shard(&self) -> i64;
    /// In a migration: waits for every other gateway's writes, and keeps further ones out until it ends.
    fn exclude_writers(&mut self) -> Result<()> {
        Ok(())
    }
    /// Follows every change to a row from now on, where the database has no checksums of its own. The rows are
    /// taken as they are if `afresh`, or if they were last followed in another `format`.
    fn start_tally(&mut self, _format: i64, _afresh: bool) -> Result<()> {
        Ok(())
    }
    /// Makes a gap in the commit log, where there is one, so that no earlier snapshot is continued from here.
    fn break_log(&mut self) {}
    fn log_state(&mut self) -> Result<Option<LogState>> {
        Ok(None)
    }
}

/// The rows of a table that go by one name, such as the versions of a key.
pub(crate) struct Subject<'a> {
    pub table: &'static str,
    pub name: Cow<'a, [u8]>,
}

/// A query that a write is going to make, and that reads one subject alone. A driver may ask it ahead of time.
pub(crate) struct Question<'a> {
    pub subject: Subject<'a>,
    pub statement: &'static str,
    pub parameters: Vec<Value<'a>>,
}

/// What an operation works with.
pub(crate) struct Tx<'a> {
    pub sql: &'a mut dyn Sql,
    pub sums: &'a mut Sums,
    pub now: Timestamp,
    /// Earlier than `now` while the clock is in doubt. Whatever destroys data by age goes by it.
    pub settled: Timestamp,
    pub time: &'a Time,
    pub grace: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Value<'a> {
    Null,
    Int(i64),
    Text(Cow<'a, str>),
    Blob(Cow<'a, [u8]>),
}

/// A result row, whose columns are taken in order.
#[derive(Clone)]
pub(crate) struct Row(pub std::vec::IntoIter<Value<'static>>);

pub(crate) trait Parameter {
    fn value(&self) -> Value<'_>;
}

pub(crate) trait Column: Sized {
    fn from_value(value: Value<'static>) -> Option<Self>;
}

macro_rules! values {
    ($($parameter:expr),* $(,)?) => { &[$($crate::drivers::sql::Parameter::value(&$parameter)),*] };
}
pub(crate) use values;

/// Stores a fieldless enum as its discriminant.
macro_rules! coded {
    ($kind:ty: $($variant:ident),+) => {
        impl $crate::drivers::sql::Parameter for $kind {
            fn value(&self) -> $crate::drivers::sql::Value<'_> {
                $crate::drivers::sql::Value::Int(*self as i64)
            }
        }
        impl $crate::drivers::sql::Column for $kind {
            fn from_value(value: $crate::drivers::sql::Value<'static>) -> Option<Self> {
                [$(Self::$variant),+].into_iter().find(|variant| value == $crate::drivers::sql::Value::Int(*variant as i64))
            }
        }
    };
}
pub(crate) use coded;

impl Tx<'_> {
    pub fn execute(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<u64> {
        self.sql.execute(statement, parameters)
    }

    pub fn send(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<()> {
        self.sql.send(statement, parameters)
    }

    /// See [`Sql::query_steady`].
    pub fn steady<T>(
        &mut self,
        statement: &str,
        parameters: &[Value<'_>],
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.sql.query_steady(statement, parameters)?.iter_mut().map(read).collect()
    }

    pub fn all<T>(
        &mut self,
        statement: &str,
        parameters: &[Value<'_>],
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.sql.query(statement, parameters)?.iter_mut().map(read).collect()
    }

    pub fn first<T>(
        &mut self,
        statement: &str,
        parameters: &[Value<'_>],
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.sql.query(statement, parameters)?.first_mut().map(read).transpose()
    }

    pub fn exists(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<bool> {
        Ok(!self.sql.query(statement, parameters)?.is_empty())
    }

    pub fn next_id(&mut self) -> Result<i64> {
        self.sql.next_id(self.now)
    }
}

impl Value<'_> {
    pub fn owned(&self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Int(number) => Value::Int(*number),
            Self::Text(text) => Value::Text(text.to_string().into()),
            Self::Blob(bytes) => Value::Blob(bytes.to_vec().into()),
        }
    }
}

impl Question<'_> {
    pub fn owned(&self) -> Question<'static> {
        let subject = Subject { table: self.subject.table, name: self.subject.name.to_vec().into() };
        let parameters = self.parameters.iter().map(Value::owned).collect();
        Question { subject, statement: self.statement, parameters }
    }
}

impl Row {
    pub fn take<T: Column>(&mut self) -> Result<T> {
        let column = self.0.next().and_then(T::from_value);
        column.ok_or_else(|| Error::Corrupt(format!("a column is no {}", std::any::type_name::<T>())))
    }

    pub fn json<T: DeserializeOwned>(&mut self) -> Result<T> {
        Ok(serde_json::from_str(&self.take::<String>()?)?)
    }

    /// An object key, which is stored as bytes so that it sorts in UTF-8 order.
    pub fn key(&mut self) -> Result<String> {
        String::from_utf8(self.take()?).map_err(|error| Error::Corrupt(error.to_string()))
    }
}

pub(crate) fn json(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(value)?)
}

macro_rules! integers {
    ($($kind:ty),+) => {$(
        impl Parameter for $kind {
            fn value(&self) -> Value<'_> {
                Value::Int(i64::try_from(i128::try_from(*self).unwrap_or(i128::MAX)).unwrap_or(i64::MAX))
            }
        }
        impl Column for $kind {
            fn from_value(value: Value<'static>) -> Option<Self> {
                if let Value::Int(number) = value { i128::from(number).try_into().ok() } else { None }
            }
        }
    )+};
}
integers!(i64, u64, u32, usize);

impl Parameter for bool {
    fn value(&self) -> Value<'_> {
        Value::Int((*self).into())
    }
}

impl Column for bool {
    fn from_value(value: Value<'static>) -> Option<Self> {
        i64::from_value(value).map(|number| number != 0)
    }
}

impl Parameter for Timestamp {
    fn value(&self) -> Value<'_> {
        Value::Int(self.0)
    }
}

impl Column for Timestamp {
    fn from_value(value: Value<'static>) -> Option<Self> {
        i64::from_value(value).map(Self)
    }
}

impl Parameter for BlockId {
    fn value(&self) -> Value<'_> {
        Value::Blob(self.to_bytes().to_vec().into())
    }
}

impl Column for BlockId {
    fn from_value(value: Value<'static>) -> Option<Self> {
        Vec::from_value(value)?.try_into().ok().map(Self::from_bytes)
    }
}

impl Parameter for str {
    fn value(&self) -> Value<'_> {
        Value::Text(self.into())
    }
}

impl Parameter for String {
    fn value(&self) -> Value<'_> {
        self.as_str().value()
    }
}

impl Column for String {
    fn from_value(value: Value<'static>) -> Option<Self> {
        if let Value::Text(text) = value { Some(text.into_owned()) } else { None }
    }
}

impl Parameter for [u8] {
    fn value(&self) -> Value<'_> {
        Value::Blob(self.into())
    }
}

impl Parameter for Vec<u8> {
    fn value(&self) -> Value<'_> {
        self.as_slice().value()
    }
}

impl Column for Vec<u8> {
    fn from_value(value: Value<'static>) -> Option<Self> {
        if let Value::Blob(bytes) = value { Some(bytes.into_owned()) } else { None }
    }
}

impl<T: Parameter + ?Sized> Parameter for &T {
    fn value(&self) -> Value<'_> {
        (**self).value()
    }
}

impl<T: Parameter> Parameter for Option<T> {
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::value)
    }
}

impl<T: Column> Column for Option<T> {
    fn from_value(value: Value<'static>) -> Option<Self> {
        if value == Value::Null { Some(None) } else { T::from_value(value).map(Some) }
    }
}
