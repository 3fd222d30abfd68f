<?xml version="1.0" encoding="utf-8"?>
<!-- The structure that plc.js serves. -->
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd">
  <NamespaceUris>
    <Uri>urn:example:types</Uri>
  </NamespaceUris>
  <Aliases>
    <Alias Alias="Boolean">i=1</Alias>
    <Alias Alias="Int16">i=4</Alias>
    <Alias Alias="Float">i=10</Alias>
    <Alias Alias="HasEncoding">i=38</Alias>
    <Alias Alias="HasTypeDefinition">i=40</Alias>
    <Alias Alias="HasSubtype">i=45</Alias>
  </Aliases>
  <UADataType NodeId="ns=1;i=1" BrowseName="1:Block">
    <DisplayName>Block</DisplayName>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=22</Reference>
      <Reference ReferenceType="HasEncoding">ns=1;i=2</Reference>
    </References>
    <Definition Name="1:Block">
      <Field Name="Count" DataType="Int16" />
      <Field Name="Level" DataType="Float" />
      <Field Name="Alarm" DataType="Boolean" />
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=2" BrowseName="Default Binary">
    <DisplayName>Default Binary</DisplayName>
    <References>
      <Reference ReferenceType="HasTypeDefinition">i=76</Reference>
    </References>
  </UAObject>
</UANodeSet>
