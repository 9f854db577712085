# build.sh gathers the files named here. The paths, variables and command are those of Fabric's orderer image.
FROM scratch

COPY root/ /

# There is no C library to resolve names with.
ENV PATH=/usr/local/bin FABRIC_CFG_PATH=/etc/hyperledger/fabric GODEBUG=netdns=go
USER 7050:7050
VOLUME /var/hyperledger
EXPOSE 7050
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["orderer", "health"]
CMD ["orderer", "start"]
