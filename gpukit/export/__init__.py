"""Writers of other tools' formats. What they write is each method's own business."""
