//! Paths as people write them. No shell expands `~` in a configuration file, in a unit's
//! variables, or after `--flag=`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};

/// Puts the home directory in place of a leading `~`. No error quotes the path, which may be a
/// secret that was given to the wrong option.
pub fn expand(path: impl Into<OsString>) -> Result<PathBuf, String> {
    let path = PathBuf::from(path.into());
    let is_there = path.symlink_metadata().is_ok();
    let looks_like = |start: u8| path.as_os_str().as_encoded_bytes().first() == Some(&start);
    match path.strip_prefix("~") {
        // Taking the home directory would leave the data that is here behind, unseen.
        Ok(_) if is_there => Err("the path is also there in a folder named ~ in the working \
             directory; move it home, or start the path with ./~ to go on using it"
            .into()),
        Ok(rest) => std::env::home_dir()
            .map(|home| home.components().chain(Path::components(rest)).collect())
            .ok_or_else(|| "there is no home directory for ~; give the whole path".into()),
        Err(_) if !is_there && (looks_like(b'~') || looks_like(b'$')) => {
            Err("~USER and $VARIABLE are not expanded here; give the whole path, or start it \
                 with ~/ or ./"
                .into())
        }
        Err(_) => Ok(path),
    }
}

/// For an option or an argument that is a path.
pub fn parser() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(expand)
}
