env:
    default:
        cluster-id: dev-server-9df6146e-3559-4087-874f-e4e782fd8a0a
