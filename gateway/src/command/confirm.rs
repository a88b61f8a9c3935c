//! Asking before something that cannot be undone.

use std::io::{self, IsTerminal, Write};

use anyhow::{Result, bail};

/// Fails unless `--yes` was given, or a person at the terminal agrees.
pub fn confirm(yes: bool, consequence: &str) -> Result<()> {
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        bail!("{consequence} Add --yes to confirm.");
    }
    write!(io::stderr(), "{consequence} Go on? [y/N] ")?;
    let mut answer = String::new();
    tokio::task::block_in_place(|| io::stdin().read_line(&mut answer))?;
    if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        bail!("nothing was changed");
    }
    Ok(())
}
