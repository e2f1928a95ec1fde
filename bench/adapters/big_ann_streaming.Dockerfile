# The image of insitu for big-ann-benchmarks. Put the wheel that scripts/package builds beside this file.
FROM neurips23
COPY neurips23/streaming/insitu/*.whl /tmp/wheels/
RUN pip3 install /tmp/wheels/*.whl && insitu --version
