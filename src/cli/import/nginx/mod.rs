//! Reads an nginx configuration: a whole one, or a file meant to be included in `http`.

mod assignments;
mod headers;
mod listeners;
mod locations;
mod proxy;
mod scope;
mod servers;
mod tree;
mod upstream;

use std::path::Path;

use self::scope::Scope;
use super::draft::{Draft, Route, Target};
use super::notes::Notes;

pub(super) fn read(file: &Path, text: &str, notes: &Notes) -> Result<Draft, String> {
    let root = tree::load(file, text, notes)?;
    let http = Scope::new(root.all("http").next().unwrap_or(&root).handled());
    let mut draft = Draft::default();
    servers::read(&http, &mut draft, notes);
    if draft.pools.is_empty() {
        for block in http.block().all("upstream") {
            let name = draft.add_pool(upstream::pool(block, &http, notes));
            match draft.routes.is_empty() {
                true => draft
                    .routes
                    .push(Route::any(Target::Pool(name), &block.origin)),
                false => notes.differs(
                    &block.origin,
                    format!("no `proxy_pass` names `{name}`, so it needs a route"),
                ),
            }
        }
    }
    root.list_unhandled(notes);
    Ok(draft)
}
