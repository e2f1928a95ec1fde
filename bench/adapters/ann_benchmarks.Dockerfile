# The image of insitu for ann-benchmarks. Put the wheel that scripts/package builds beside this file.
FROM ann-benchmarks
COPY ann_benchmarks/algorithms/insitu/*.whl /tmp/wheels/
RUN pip install /tmp/wheels/*.whl && insitu --version
