//! Compiles the `.proto` files with protox, so that no system `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

/// Rare or large parts of frames, boxed so that the common frames stay small.
const BOXED: &[&str] = &[
    ".trunkline.v1.Send.connect",
    ".trunkline.v1.Deliver.connect",
    ".trunkline.v1.Send.label",
    ".trunkline.v1.Deliver.audit",
    ".trunkline.peer.v1.Transfer.audit",
    ".trunkline.v1.Send.run",
    ".trunkline.v1.Deliver.run",
    ".trunkline.v1.Reply.run",
    ".trunkline.v1.Answered.run",
    ".trunkline.peer.v1.Transfer.run",
    ".trunkline.peer.v1.Done.run",
    ".trunkline.v1.ClientFrame.kind.meet",
    ".trunkline.v1.NodeFrame.kind.opened",
    ".trunkline.v1.NodeFrame.kind.stored",
    ".trunkline.peer.v1.Batch.hello",
    ".trunkline.peer.v1.Transfer.connect",
    ".trunkline.peer.v1.Done.accepted",
    ".trunkline.peer.v1.Frame.kind.meeting",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=trunkline");
    let public = protos("trunkline/v1")?;
    let all = [public.clone(), protos("trunkline/peer/v1")?].concat();

    let descriptor = PathBuf::from(env::var("OUT_DIR")?).join("descriptor.bin");
    fs::write(descriptor, protox::compile(public, ["."])?.encode_to_vec())?;

    let builder = tonic_prost_build::configure().bytes(".").btree_map(".");
    let builder = builder.codec_path("crate::codec::Codec");
    let builder = builder
        .extern_path(".trunkline.peer.v1.LinkRequest", "crate::Parcel")
        .extern_path(".trunkline.peer.v1.LinkResponse", "crate::Parcel");
    let builder = BOXED.iter().fold(builder, |builder, path| builder.boxed(path));
    Ok(builder.compile_fds(protox::compile(all, ["."])?)?)
}

fn protos(folder: &str) -> std::io::Result<Vec<PathBuf>> {
    let files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut files = files.collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}
