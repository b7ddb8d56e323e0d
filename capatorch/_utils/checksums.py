"""Verify the checksums of a file that `torch.save` wrote, which `torch.load` skips."""

import zipfile

BLOCK_BYTES = 2**20


def first_damaged_record(archive: zipfile.ZipFile) -> str | None:
    # After torch.serialization.set_crc32_options(False), every checksum is stored as 0.
    for record in (record for record in archive.infolist() if record.CRC):
        try:
            with archive.open(record) as stream:
                while stream.read(BLOCK_BYTES):
                    pass
        except zipfile.BadZipFile:
            return record.filename
    return None
