//! Names the accounts that own things or are granted them.

use anabranch_catalog::{Account, Catalog, Upload};
use s3s::dto;

use crate::wire::error::{Result, refusal};

pub struct Owners(Vec<Account>);

impl Owners {
    pub async fn load(catalog: &Catalog) -> Result<Self> {
        Ok(Self(catalog.accounts().await?))
    }

    /// An account that has been deleted has no name.
    pub fn owner(&self, id: &str) -> dto::Owner {
        let name = self.0.iter().find(|account| account.id == id).map(|account| account.name.clone());
        dto::Owner { id: Some(id.to_owned()), display_name: name }
    }

    pub fn initiator(&self, upload: &Upload) -> dto::Initiator {
        let id = upload.attributes.opening.as_ref().and_then(|opening| opening.initiator.as_ref());
        let dto::Owner { id, display_name } = self.owner(id.unwrap_or(&upload.owner));
        dto::Initiator { id, display_name }
    }

    pub fn known_id(&self, id: &str) -> Result<String> {
        let account = self.0.iter().find(|account| account.id == id);
        account
            .map(|account| account.id.clone())
            .ok_or_else(|| refusal!(InvalidArgument, "No account has the id {id:?}."))
    }

    pub fn id_of_email(&self, email: &str) -> Result<String> {
        let has_it =
            |account: &&Account| account.email.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(email));
        match &self.0.iter().filter(has_it).collect::<Vec<_>>()[..] {
            [account] => Ok(account.id.clone()),
            [] => Err(refusal!(UnresolvableGrantByEmailAddress, "No account has the address {email:?}.")),
            _ => Err(refusal!(AmbiguousGrantByEmailAddress, "Several accounts have the address {email:?}.")),
        }
    }
}
