<PAMDataset>
  <PAMRasterBand band="1">
    <Metadata>
      <MDI key="STATISTICS_MINIMUM">112</MDI>
      <MDI key="STATISTICS_MAXIMUM">523</MDI>
      <MDI key="STATISTICS_MEAN">288.35268125</MDI>
      <MDI key="STATISTICS_STDDEV">107.27941582469</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">100</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
