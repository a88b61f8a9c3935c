//! Answers that are fetched at the start of a transaction, for the operations that are going to need them.

use std::collections::HashMap;

use super::link::{Answer, Request};
use crate::drivers::sql::{Question, Row, Subject};

/// An answer is given up as soon as a change may have touched its rows. The operation then asks for itself.
#[derive(Default)]
pub struct Ahead(HashMap<Request, Expected>);

struct Expected {
    table: &'static str,
    name: Vec<u8>,
    rows: Option<Vec<Row>>,
}

impl Ahead {
    /// Returns the request to send, unless it has been sent for another operation.
    pub fn expect(
        &mut self,
        Question { subject, statement, parameters }: &Question<'static>,
    ) -> Option<Request> {
        let request = Request::Query((*statement).into(), parameters.clone());
        let expected = Expected { table: subject.table, name: subject.name.to_vec(), rows: None };
        self.0.insert(request.clone(), expected).is_none().then_some(request)
    }

    pub fn take_in(&mut self, request: &Request, answer: &Answer) {
        if matches!(request, Request::Query(..))
            && let Some(expected) = self.0.get_mut(request)
        {
            expected.rows = Some(answer.rows.clone());
        }
    }

    pub fn answer(&self, request: &Request) -> Option<&Vec<Row>> {
        self.0.get(request)?.rows.as_ref()
    }

    /// A change that names no subject may touch any row of the tables that it names.
    pub fn note_change(&mut self, statement: &str, subject: Option<&Subject<'_>>) {
        self.0.retain(|_, Expected { table, name, .. }| match subject {
            Some(subject) if subject.table == *table => *subject.name != **name,
            _ => !statement.contains(*table),
        });
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drivers::sql::Value;

    fn key(name: &'static [u8]) -> Subject<'static> {
        Subject { table: "versions", name: name.into() }
    }

    #[test]
    fn an_answer_holds_until_a_change_may_have_touched_its_rows() {
        let mut ahead = Ahead::default();
        let requests = [b"a", b"b"].map(|name| {
            let parameters = vec![Value::Blob(name.to_vec().into())];
            ahead.expect(&Question { subject: key(name), statement: "SELECT", parameters }).unwrap()
        });
        let held = |ahead: &Ahead| requests.each_ref().map(|request| ahead.answer(request).is_some());
        assert_eq!(held(&ahead), [false, false]);
        // The change may be made before the answer has come.
        ahead.note_change("UPDATE versions", Some(&key(b"a")));
        requests.iter().for_each(|request| ahead.take_in(request, &Answer::default()));
        ahead.note_change("DELETE FROM inlines", None);
        assert_eq!(held(&ahead), [false, true]);
        ahead.note_change("UPDATE versions", None);
        assert_eq!(held(&ahead), [false, false]);
    }
}
