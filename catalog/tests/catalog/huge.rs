//! Uploads and objects that are too large for one short transaction.

use anabranch_catalog::{
    BlockId, Condition, Content, Error, EtagMatch, Extent, NewContent, NewObject, Part, Selection, UploadId,
};
use futures::future::join_all;

use crate::storage::{block, with_nodes};
use crate::{DAY, Fixture, new};

const PARTS: u32 = 600;

/// A part, and the blocks of its extents.
type Made = (Part, Vec<BlockId>);

/// Most parts have one extent, some two and some none, so that sizes come in runs.
async fn put_part(fixture: &Fixture, upload: UploadId, number: u32, round: u128) -> Made {
    let count = [2, 0].get(number as usize % 97).copied().unwrap_or(1);
    let ids: Vec<_> =
        (0..count).map(|it| fixture.block_id((round << 32) + u128::from(number) * 2 + it)).collect();
    let extents = ids.iter().map(|id| Extent { block: *id, skip: 0, length: 10 }).collect();
    let content =
        NewContent::Extents { extents, fresh: ids.iter().map(|id| block(*id, &[1, 2, 3])).collect() };
    let part = Part { number, size: 10 * ids.len() as u64, ..Part::default() };
    (fixture.catalog.put_part(fixture.bucket, "k".into(), upload, part, content).await.unwrap(), ids)
}

/// An upload whose parts are joined, since its completion has failed only at the end.
async fn after_a_failed_completion() -> (Fixture, UploadId, Vec<Made>) {
    let fixture = with_nodes().await;
    let upload = fixture.catalog.create_upload(fixture.bucket, new("k", 0)).await.unwrap();
    let made = join_all((1..=PARTS).filter(|it| *it != 7).map(|it| put_part(&fixture, upload, it, 0))).await;
    let condition = Condition { if_match: Some(EtagMatch::Any), ..Condition::default() };
    let refused =
        fixture.catalog.complete_upload(fixture.bucket, upload, NewObject { condition, ..of(&made) });
    assert_eq!(refused.await, Err(Error::NoSuchKey));
    (fixture, upload, made)
}

fn of(made: &[Made]) -> NewObject {
    let parts: Vec<_> = made.iter().map(|(part, _)| part.clone()).collect();
    NewObject { parts: parts.clone(), ..new("k", parts.iter().map(|part| part.size).sum()) }
}

async fn assert_completes(fixture: &Fixture, upload: UploadId, made: &[Made]) {
    let object = fixture.catalog.complete_upload(fixture.bucket, upload, of(made)).await.unwrap();
    let blocks = async |selection| {
        let found = fixture.catalog.object(fixture.bucket, "k".into(), None, selection, true).await.unwrap();
        let Some(Content::Extents(extents)) = found.content else { panic!("{found:?}") };
        extents.iter().map(|(extent, _)| extent.block).collect::<Vec<_>>()
    };
    assert_eq!(
        blocks(Selection::All).await,
        made.iter().flat_map(|(_, ids)| ids.clone()).collect::<Vec<_>>()
    );
    for (part, ids) in made.iter().step_by(48) {
        assert_eq!(blocks(Selection::Part(part.number)).await, *ids);
    }
    assert_eq!(fixture.catalog.bucket_usage().await.unwrap()[&fixture.bucket].bytes, object.size);
}

async fn assert_all_is_freed(fixture: &Fixture) {
    assert!(fixture.catalog.release_deleted().await.unwrap(), "it was done in one transaction");
    while fixture.catalog.release_deleted().await.unwrap() {}
    assert_eq!(fixture.catalog.collect(usize::MAX).await.unwrap(), 0, "the grace period is not kept");
    fixture.advance(DAY);
    fixture.catalog.collect(usize::MAX).await.unwrap();
    assert_eq!(fixture.catalog.block_ids(BlockId::nil(), 1).await.unwrap(), []);
    assert_eq!(fixture.catalog.bucket_usage().await.unwrap()[&fixture.bucket].bytes, 0);
}

#[tokio::test]
async fn a_completion_goes_on_where_another_failed_and_its_object_is_freed_in_steps() {
    let (fixture, upload, mut made) = after_a_failed_completion().await;
    made.push(put_part(&fixture, upload, PARTS + 5, 0).await);
    assert_completes(&fixture, upload, &made).await;
    fixture.delete("k", None).await.unwrap();
    assert_all_is_freed(&fixture).await;
}

#[tokio::test]
async fn joined_parts_can_be_replaced_and_added_to() {
    let (fixture, upload, mut made) = after_a_failed_completion().await;
    let stale = of(&made);
    made[2] = put_part(&fixture, upload, 3, 1).await;
    let refused = fixture.catalog.complete_upload(fixture.bucket, upload, stale.clone());
    assert_eq!(refused.await, Err(Error::InvalidPart));
    let too_long = NewObject { size: 1, ..of(&made) };
    assert_eq!(
        fixture.catalog.complete_upload(fixture.bucket, upload, too_long).await,
        Err(Error::InvalidPart)
    );
    // The parts are joined again now, but not those that it names.
    assert_eq!(fixture.catalog.complete_upload(fixture.bucket, upload, stale).await, Err(Error::InvalidPart));
    made.insert(6, put_part(&fixture, upload, 7, 1).await);
    assert_completes(&fixture, upload, &made).await;
}

#[tokio::test]
async fn joined_parts_can_be_left_out() {
    for kept in [|number: u32| number != 300, |number| number < 100] {
        let (fixture, upload, mut made) = after_a_failed_completion().await;
        let dropped = made.extract_if(.., |(part, _)| !kept(part.number)).flat_map(|(_, ids)| ids).count();
        assert_completes(&fixture, upload, &made).await;
        fixture.advance(DAY);
        assert_eq!(fixture.catalog.collect(usize::MAX).await.unwrap(), dropped);
    }
}

#[tokio::test]
async fn an_upload_that_is_partly_joined_can_be_aborted() {
    let (fixture, upload, _) = after_a_failed_completion().await;
    fixture.catalog.abort_upload(fixture.bucket, "k".into(), upload).await.unwrap();
    assert_all_is_freed(&fixture).await;
}
