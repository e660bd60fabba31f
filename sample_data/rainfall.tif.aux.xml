<PAMDataset>
  <PAMRasterBand band="1">
    <Metadata>
      <MDI key="STATISTICS_MINIMUM">562</MDI>
      <MDI key="STATISTICS_MAXIMUM">1173</MDI>
      <MDI key="STATISTICS_MEAN">760.90390625</MDI>
      <MDI key="STATISTICS_STDDEV">166.00532554632</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">100</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
